"""The `cost` command, and the words about money that `status` and `doctor` share with it."""

from decimal import Decimal

import click

from neofsfs.cli.commands.flags import ANY_PATH, json_flag
from neofsfs.cli.commands.progress import request_with_bar
from neofsfs.cli.host.control import Reply
from neofsfs.cli.host.mount_table import locate
from neofsfs.cli.text import count, format_size, print_json, print_table, warn

LOW_FUNDS = "funds are low: nodes erase an unpaid container, so its owner should deposit GAS into NeoFS"
_DAYS_WORTH_TELLING = 36500
_PARTS = (
    ("current_bytes", "current files", ""),
    ("old_version_bytes", "old versions", "; `neofs-mount prune` deletes them"),
    ("unused_layer_bytes", "unused layers", "; `neofs-mount gc` deletes them"),
    ("other_bytes", "other objects", ", such as key slots, leases and other programs' nameless ones"),
)


@click.command()
@click.argument("path", type=ANY_PATH)
@json_flag
def cost(path: str, as_json: bool) -> None:
    """Show what is stored below PATH, its price, and how long the balance lasts.

    It searches the whole container, and leaves out what is unsent. A month is 30 days.
    """
    result = request_with_bar(*locate(path), "Counting", "cost")
    if as_json:
        print_json(result)
        return
    print_table(_rows(result))
    if result["low"]:
        warn(LOW_FUNDS)


def _rows(result: Reply) -> list[tuple[str, str]]:
    rows = [("Stored", format_size(result["stored_bytes"]))]
    rows += [(f"  {label}", format_size(result[key]) + hint) for key, label, hint in _PARTS if result[key]]
    rows.append(("On the nodes", f"{format_size(result['billed_bytes'])}, with copies and parity"))
    if result["per_month"] is None:
        return [*rows, ("Price", "nothing: this network does not charge for storage")]
    rows.append(("Price", f"{format_gas(result['per_month'])} a month"))
    if result["container_per_month"] != result["per_month"]:
        size, price = format_size(result["container_stored_bytes"]), format_gas(result["container_per_month"])
        rows.append(("Whole container", f"{size}, {price} a month"))
    rows.append(("Balance", format_gas(result["balance"]) + _lasting(result["days_left"])))
    if others := result["other_containers"]:
        rows.append(("", f"It also pays for {count(others, 'other container')}, and so may run out sooner."))
    return rows


def describe_funds(balance: float, per_month: float, days_left: float | None) -> str:
    return f"{format_gas(per_month)} a month; the owner has {format_gas(balance)}{_lasting(days_left)}"


def format_gas(amount: float) -> str:
    """Keeps four significant digits, since the price of a small container is a tiny fraction."""
    return f"{Decimal(f'{amount:.4g}'):,f} GAS" if amount < 1000 else f"{amount:,.0f} GAS"


def _lasting(days: float | None) -> str:
    if days is None:
        return ""
    if days > _DAYS_WORTH_TELLING:
        return ", enough for more than 100 years"
    return f", enough for {count(int(days), 'day')}" if days >= 1 else ", enough for less than a day"
