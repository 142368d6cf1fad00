"""A FUSE filesystem over a NeoFS container. The command line is the public interface; no module here is."""
