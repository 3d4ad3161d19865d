"""The catalogue's five papers, recomputed: what each prints, beside what its own equations give."""

from jaxepi.errors import require_known
from jaxepi.studies.papers import fmd, nipah, semir, sir, tuberculosis
from jaxepi.studies.papers.findings import Reproduction

PAPERS = {
    "fmd": fmd.reproduce,
    "sir": sir.reproduce,
    "nipah": nipah.reproduce,
    "tuberculosis": tuberculosis.reproduce,
    "semir": semir.reproduce,
}


def reproduce(paper: str) -> Reproduction:
    require_known("paper", [paper], PAPERS)
    return PAPERS[paper]()


__all__ = ["PAPERS", "Reproduction", "reproduce"]
