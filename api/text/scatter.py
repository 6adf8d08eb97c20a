"""Words for a stated uncertainty that the site's history does not bear out."""

from api.text.numbers import listed
from api.text.statement import scope_name


def understated(ratios: dict[str, float]) -> list[str]:
    """Return a note on the scopes whose history contradicts their stated ±, if there are any."""
    worst_first = sorted(ratios, key=lambda scope: (-ratios[scope], scope))
    where = listed(f"{scope_name(scope)} ({ratios[scope]:.1f} times)" for scope in worst_first)
    return [
        f"The site's own history contradicts the stated ±. Daily losses scatter more than that at {where}."
    ] * bool(ratios)
