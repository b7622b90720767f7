"""Text for people."""


def printable(text: object, limit: int = 300) -> str:
    """One line that is safe on a terminal and in a log, whoever wrote `text`."""
    whole = str(text)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in whole[:limit])
    return shown + "..." if len(whole) > limit else shown


def format_rate(rate_bps: float | None, *, lower_bound: bool = False) -> str:
    """Such as "30.0 Mb/s", "at least 1.20 Gb/s" or "unknown"."""
    if rate_bps is None:
        return "unknown"
    scale, unit = (
        (1e9, "Gb/s") if rate_bps >= 999.5e6 else (1e6, "Mb/s") if rate_bps >= 999.5e3 else (1e3, "kb/s")
    )
    value = rate_bps / scale
    digits = 0 if value >= 99.95 else 1 if value >= 9.995 else 2
    return f"{'at least ' if lower_bound else ''}{value:.{digits}f} {unit}"


def format_share(share: float) -> str:
    """A share from 0 to 1 as a percentage with two digits, such as "0.012%"."""
    return f"{float(f'{100 * share:.2g}'):f}".rstrip("0").rstrip(".") + "%"
