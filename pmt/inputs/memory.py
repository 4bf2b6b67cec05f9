"""A problem too large for this machine is refused before the work begins."""

_HARMLESS_BYTES = 2**28  # bytes that are not worth asking about
_GIGABYTE = 1e9


def require(doubles: float, what: str, advice: str = "") -> None:
    """Raise MemoryError unless there is room for so many more numbers."""
    if (needed := 8 * doubles) > _HARMLESS_BYTES:
        import psutil  # rarely needed

        if needed > (free := psutil.virtual_memory().available):
            raise MemoryError(
                f"{what} needs about {needed / _GIGABYTE:,.1f} GB of memory, but "
                f"{free / _GIGABYTE:,.1f} GB are free. {advice}".strip()
            )


def require_for_fit(doubles: float, shape: tuple[int, ...], *, is_dense: bool) -> None:
    """Do the same for the copies of X that a fit makes."""
    advice = "Pass a SciPy sparse matrix if most of X is zero." if is_dense else ""
    require(doubles, f"A fit to {shape[0]:,} rows and {shape[1]:,} columns", advice)
