"""Findings on a terminal."""

from kilnledger.pipelines.cli import console


def test_findings_of_several_years_are_sorted_by_severity_then_total_impact(capsys):
    def finding(severity, code, tonnes):
        return {"severity": severity, "code": code, "message": "Why.", "tonnes_at_stake": tonnes}

    both = finding("review", "twice", 700)
    console.print_findings(
        {
            2020: [finding("review", "small", 2.5), finding("review", "once", 1000), both],
            2021: [both, finding("block", "missing", None)],
        }
    )
    assert capsys.readouterr().out.splitlines() == [
        "  block 2021 [missing] Why.",
        "  review 2020, 2021 [twice] Why. (impact 1,400 t)",
        "  review 2020 [once] Why. (impact 1,000 t)",
        "  review 2020 [small] Why. (impact 2.5 t)",
    ]
