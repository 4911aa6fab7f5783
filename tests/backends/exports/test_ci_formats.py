import json
from xml.etree import ElementTree

from modelc.backends.exports.ci_formats import Case, github, junit, sarif
from modelc.ir.diagnostics import Span, error, note

ODD = "a < b & c]]>\n::error::100% {0} [x](y) \x01 é"
PLACE = Span("my models/a,b.mo", 3, 5)
FINDINGS = [error("overdetermined", ODD, PLACE), note("overdetermined", "x[1] = 2", PLACE)]
CASES = [Case(ODD, PLACE.file, "failure", ODD, FINDINGS, 0.5), Case("B", None, "passed", "", [], 1)]


def test_github_keeps_each_finding_to_one_command():
    first, second, summary = github(CASES, "1.0").splitlines()
    _, properties, message = first.split("::", 2)
    assert properties.startswith("error file=my models/a%2Cb.mo,line=3,col=5,title=a < b")
    assert message == "a < b & c]]>%0A::error::100%25 {0} [x](y)   é"
    assert second.startswith("::notice ")
    assert summary == "modelc 1.0: 1 of 2 passed"


def test_sarif_has_no_links_or_placeholders():
    (run,) = json.loads(sarif(CASES, "1.0"))["runs"]
    (result,) = run["results"]
    assert r"{{0}} \[x\](y)" in result["message"]["text"]
    assert result["locations"][0]["physicalLocation"] == {
        "artifactLocation": {"uri": "my%20models/a%2Cb.mo"},
        "region": {"startLine": 3, "startColumn": 5},
    }
    assert result["relatedLocations"][0]["message"]["text"] == "x[1] = 2"
    assert [rule["id"] for rule in run["tool"]["driver"]["rules"]] == ["overdetermined"]


def test_junit_parses_back():
    report = junit(CASES, "1.0")
    failed, passed = ElementTree.fromstring(report.encode("ascii")).iter("testcase")
    assert failed.get("name") == failed[0].get("message") == ODD.replace("\x01", "\ufffd")
    assert "my models/a,b.mo:3:5: note: x[1] = 2" in failed[0].text
    assert len(passed) == 0
