"""The largest input that is accepted. Each limit is checked before anything is allocated."""

from clearscene.errors import InputError

LIMITS = {
    "pixels along a side": 2_000_000,
    "pixels in a scene": 100_000_000_000,
    "pixels in a stored block": 2_000_000_000,
    "dates": 100_000,
    "bands": 10_000,
    "images (dates x bands)": 2_000_000,
    "files": 500_000,
    "bytes of text": 8 * 2**20,
}


def check_limit(what: str, count: int, where: str) -> None:
    if count > LIMITS[what]:
        raise InputError(
            f"{where} has {count:,} {what}, and the limit is {LIMITS[what]:,}. "
            "If that size is real, split the input; if not, the file is damaged or the wrong one."
        )


def check_scene(shape: tuple[int, ...], where: str) -> None:
    check_limit("pixels along a side", max(shape), where)
    check_limit("pixels in a scene", shape[0] * shape[1], where)
