"""Rewriting products: constants gathered in front, and a compartment divided out."""

from functools import reduce

from jaxepi.model.expression import ONE, TINY, ZERO, Expr, fold, node, number, substitute

_MAX_FACTORS = 64  # derived values that square each other would otherwise unfold without bound


def regroup(expr: Expr) -> Expr:
    """A product as constant * (top / bottom).

    The constant is then computed once a run, and `beta / N * S * I` meets N = 0 as 0 / 0, not as inf * 0.
    """
    top: list[Expr] = []
    bottom: list[Expr] = []
    pending = [expr]
    while pending:
        factor = pending.pop()
        if factor.is_constant or len(top) + len(bottom) + len(pending) > _MAX_FACTORS:
            top.append(factor)
        elif factor.op in ("*", "scale"):
            pending.extend(reversed(factor.args))
        elif factor.op == "/":
            pending.append(factor.args[0])
            bottom.append(factor.args[1])
        else:
            top.append(factor)

    def part(constant: bool) -> Expr:
        above, below = (_product([f for f in side if f.is_constant == constant]) for side in (top, bottom))
        return above if below is ONE else node("/", above, below)

    fixed, varying = part(True), part(False)
    if fixed.op == "/" and varying is not ONE:
        return node("scale", fixed, varying)
    return _product([fixed, varying])


def _product(factors: list[Expr]) -> Expr:
    return reduce(lambda a, b: node("*", a, b), [f for f in factors if f is not ONE] or [ONE])


def cofactor(expr: Expr, compartment: Expr) -> Expr | None:
    """`expr / compartment` without the division, if `compartment` is a factor of `expr`."""

    def divided(part: Expr, quotients: list[Expr | None]) -> Expr | None:
        match part.op, part.args, quotients:
            case "number", _, _ if part is ZERO:
                return ZERO
            case (("*" | "scale"), [_, other], [Expr() as q, _]) | (("*" | "scale"), [other, _], [_, Expr() as q]):
                return _product([q, other])
            case "/", [_, divisor], [Expr() as q, _]:
                return node("/", q, divisor)
            case "negate", _, [Expr() as q]:
                return node("negate", q)
            case (("+" | "-" | "min" | "max"), _, [Expr() as a, Expr() as b]):
                return node(part.op, a, b)
            case "where", [test, _, _], [_, Expr() as a, Expr() as b]:
                return node("where", test, a, b)
            case "^", [base, power], [Expr() as q, _] if power.op == "number" and power.value >= 1:
                return _product([q, node("^", base, number(power.value - 1))])
        return None

    known: dict[Expr, Expr | None] = {compartment: ONE}
    quotient = fold(expr, divided, known)
    return None if quotient is None else regroup(quotient)


def per_capita(rate: Expr, compartment: Expr) -> Expr:
    """`rate / compartment`, with its limit where the compartment is empty.

    Where there is no limit, as for a fixed number of doses a day, it is huge but finite.
    """
    quotient = cofactor(rate, compartment)
    if quotient is None:
        occupied = node("max", compartment, TINY)
        quotient = node("/", substitute(rate, {compartment: occupied}), occupied)
    if quotient.is_constant:
        return quotient
    huge = node("/", ONE, TINY)
    return node("max", node("min", quotient, huge), node("negate", huge))
