import json

from wbsn import Record, load_run


def test_a_record_with_schema_version_for_schema_opens(tmp_path):
    record = Record(serial="A1", verdict="pass")
    stored = record.model_dump(mode="json", by_alias=False)
    assert "schema_version" in stored and "schema" not in stored
    (tmp_path / "record.json").write_text(json.dumps(stored), "utf-8")
    assert load_run(tmp_path).record == record
