"""Generated bindings for the NeoFS wire messages. Edit proto/ and run scripts/generate-bindings."""
