"""The reasons not to trust a likelihood or a fit, as data, and the one place where they are put into words."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple


class _Wording(NamedTuple):
    """The templates of a message. They may use a finding's figures, its parameters as {names}, and {are}."""

    headline: str
    rest: str


_IMPOSSIBLE = "{place}: {value:g} at t = {time:g} is impossible {where} {distribution}"
_WORDINGS = {
    "impossible": _Wording(_IMPOSSIBLE, ". Allow for it in the model, or set floor."),
    "impossible_at_start": _Wording(_IMPOSSIBLE, ". Nothing has moved yet: set t_start earlier."),
    "sparse_column": _Wording(
        "{column} is reported every {length:.6g}, but its total({flow}) counts only from the row before",
        ", whatever that row reports. If each value covers the whole period, write total({flow}, {length:.6g}).",
    ),
    "catching_up": _Wording(
        "{column} is higher after each blank cell",
        ", as if it covered the blank rows too, but total({flow}) counts only from the row before. If it does, remove "
        "those rows. For a steady period, give its length, as in total({flow}, 7).",
    ),
    "padded_with_zeros": _Wording(
        "{column} is 0 except every {length:.6g}",
        ". If the zeros only fill the time between reports, set missing=[0] and write total({flow}, {length:.6g}).",
    ),
    "gap": _Wording(
        "{column} at t = {time:g} is taken to cover {gap:.6g}, where most rows cover {length:.6g}",
        ", as total({flow}) counts from the row before. If a report is missing, write total({flow}, {length:.6g}).",
    ),
    "long_first_interval": _Wording(
        "the first value of {column} is taken to cover {gap:.6g}, where later ones cover {length:.6g}",
        ", as total({flow}) counts from t_start. If it is like the others, write total({flow}, {length:.6g}).",
    ),
    "before_the_start": _Wording(
        "{column} at t = {time:g} covers {length:.6g}, which reaches back before the run starts",
        ". Nothing moves before then, so set t_start to {start:g} or earlier.",
    ),
    "never_falls": _Wording(
        "{column} hardly ever falls",
        ", like a running total, but the model counts {flow} over each interval. If it is one, set "
        "cumulative=[{column}].",
    ),
    "collapsed": _Wording(
        "the filter collapsed",
        " onto one or two of {particles:,} particles at {collapsed_rows:,} of {rows:,} rows, first at t = {time:g}, "
        "so its likelihood is unreliable. Raise particles, or allow for more noise in the observations.",
    ),
    "on_bound": _Wording(
        "the estimate of {names} is on its bound", ", {bound:g}. If it could lie beyond that, widen its prior."
    ),
    "shared_prior": _Wording(
        "{names} differs by stratum, but one fitted value replaces them all",
        '. To fit each, put its prior under the name "{each}".',
    ),
    "negative_prior": _Wording(
        "{names} may be negative", " under {prior}, which makes no sense where it is used. Add lower=0 to its prior."
    ),
    "step_too_long": _Wording(
        "the step is too long for the likelihood",
        ': halving dt = {dt:.3g} changes the log-likelihood by {change:.2g}. Lower dt, or without noise try "rk4".',
    ),
    "gradient_not_finite": _Wording(
        "the gradient by {names} is not finite",
        ", so the methods that follow it could not. Look for a logarithm of 0 or a division by 0, even in a branch of "
        "where() that is not taken.",
    ),
    "not_a_maximum": _Wording(
        "the estimate is not a maximum",
        ": a point near it has a log-likelihood that is {gain:.2g} higher. Fit again from fit.model, or raise starts.",
    ),
    "unchecked_interval": _Wording(
        "the interval of {names} may be too narrow", ": the search along the profile did not reach its end."
    ),
    "noisy_likelihood": _Wording(
        "the likelihood is too noisy to check the intervals",
        ": its standard error is {sem:.2g}. Raise particles.",
    ),
    "still_rising": _Wording("the likelihood was still rising", " when the search ended. Fit again from fit.model."),
    "one_start": _Wording("only one start reached this likelihood", ", so a higher one may exist. Raise starts."),
    "confounded": _Wording(
        "{names} are not separately identified",
        ": the data fix only a combination of them. Fix one, or give it a narrow prior and fit the posterior.",
    ),
    "flat": _Wording("{names} {are} not identified", ": the likelihood is nearly flat."),
    "conditional_event": _Wording(
        "gradients miss the time of an event on a condition", ", so the search may have stopped short."
    ),
    "unmixed": _Wording(
        "the chains have not mixed",
        ": {r_hat_of} has an R-hat of {r_hat:.4f}, and {ess_of} has {ess:.0f} effective draws. Both must pass: the "
        "first at 1.01 or less, and the second at 400 or more. Raise draws and warmup.",
    ),
    "divergent": _Wording(
        "{draws:,} draws diverged",
        ", so the posterior may be biased. Set target_accept=0.995, or try narrower priors.",
    ),
    "several_modes": _Wording(
        "the posterior has several modes",
        ", near {names} = {best:.4g} and {other:.4g}, and the chains do not move between them, so the draws do not "
        "weigh them rightly. Narrow the priors to one at a time.",
    ),
    "other_maximum": _Wording(
        "the likelihood is about as high outside the interval of {names}",
        ", at {other:.4g}, as at {best:.4g}. If only one of them makes sense, narrow its prior.",
    ),
    "few_particles": _Wording(
        "iterated filtering cannot find a maximum with particles = {particles}", ". Raise it to a few hundred or more."
    ),
}

# Some saved fits hold their warnings only as text. These patterns recognise those that concern parameters.
_SAVED_TEXTS = {
    "on_bound": r"the estimate of (.+) is on its bound, ",
    "confounded": r"(.+) are not separately identified: ",
    "flat": r"(.+) (?:is|are) not identified: ",
    "unmixed": r"the chains have not mixed: (.+) has an R-hat of \S+, and (.+) has \S+ effective",
}


@dataclass(frozen=True)
class Finding:
    """One reason not to trust a fit.

    Attributes:
        kind: What was found, such as "on_bound" or "unmixed". The manual's page on fitting lists the kinds.
        parameters: The fitted parameters that it concerns, if any.
        figures: The numbers and names that its message gives.
    """

    kind: str
    parameters: tuple[str, ...] = ()
    figures: dict[str, float | str] = field(default_factory=dict)

    @property
    def headline(self) -> str:
        """The first few words of the message, as they appear beside a parameter in a fit's summary."""
        return self._filled(_WORDINGS[self.kind].headline)

    @property
    def message(self) -> str:
        """What was found and what to do about it, in full."""
        return self.headline + self._filled(_WORDINGS[self.kind].rest)

    def _filled(self, template: str) -> str:
        are = "are" if len(self.parameters) > 1 else "is"
        return template.format(names=" and ".join(self.parameters), are=are, **self.figures)


def findings_in_text(warnings: list[str]) -> list[Finding]:
    """Return the findings about parameters, without their figures, for a saved fit that holds only its warnings."""
    findings = []
    for warning in warnings:
        for kind, pattern in _SAVED_TEXTS.items():
            match = re.match(pattern, warning)
            if match:
                names = [name for group in match.groups() for name in group.split(" and ")]
                findings.append(Finding(kind, tuple(dict.fromkeys(names))))
    return findings
