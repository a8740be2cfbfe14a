import brainseg_torch as bs
from brainseg_torch.core.names import METHODS
from brainseg_torch.report import methods
from brainseg_torch.report.abridged import abridge_all
from brainseg_torch.report.cohort_tables import mixture_warnings


def describe_methods(summaries):
    return methods.describe_methods(abridge_all(summaries))


def test_the_paragraph_follows_the_settings_and_the_measures(result):
    (plain,), references = describe_methods({"a": result.summary, "b": result.summary})
    assert plain.startswith("2 scans were") and "mean field" in plain and "lesions" not in plain
    assert len(references) == 1 and references[0].startswith("Wels")
    method = result.summary["settings"]["method"] | {"spatial": None}
    other = result.summary | {"settings": {"method": method}, "measures": ["lesions"]}
    other["lesions"] = {"count": 0}
    (_, changed), _ = describe_methods({"a": result.summary, "b": other})
    assert "Markov" not in changed and "lesions" in changed


def test_lesions_are_said_to_be_segmented_only_where_they_were_looked_for(result):
    t2 = result.summary | {"measures": ["lesions"], "lesions": {"count": None}}
    scans = {"t2": t2, "drawn": t2 | {"lesion_ml": 3}, "flair": t2 | {"lesions": {"count": 4}}}
    (paragraph,), _ = describe_methods(scans)
    assert "classified again in 1 of 3" in paragraph and "mask was excluded in 1 of 3" in paragraph
    assert "lesion" not in describe_methods({"t2": t2})[0][0]


def test_the_template_the_surface_and_the_parcellation_are_cited_where_used(result):
    measured = result.summary | {"measures": ["mni", "cortex"], "surfaces": {"lh": {}}}
    _, references = describe_methods({"a": measured})
    assert [each.split(",")[0] for each in references] == ["Fischl", "Fonov", "Klein", "Wels"]


def test_visits_are_one_group_and_say_whether_drift_was_corrected(result):
    later = result.summary | {"measures": ["change"], "change": {}}
    scaled = later | {"change": {"scale_correction_percent": 0.1}}
    visits = {"a": result.summary, "b": later, "c": scaled}
    (paragraph,), _ = describe_methods(visits)
    assert "not corrected in 1 of 2 pairs" in paragraph and not mixture_warnings(
        abridge_all(visits)
    )


def test_every_bundled_method_has_its_words_and_its_reference(result):
    for name in METHODS:
        summary = result.summary | {"settings": bs.load_model(method=name).settings}
        (paragraph,), references = describe_methods({"a": summary})
        assert len(references) == 1 and "the component" not in paragraph
