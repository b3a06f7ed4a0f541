//! `--layout` and `layout`.

use crate::shell::{Shell, fbin, vectors};

#[test]
fn a_layout_is_chosen_changed_reported_and_carried_by_every_kind_of_copy() {
    let (shell, rows) = (Shell::new(), vectors(1500, 8));
    shell.write("rows.fbin", fbin(&rows));
    shell.write("queries.fbin", fbin(&rows[..5]));
    let index =
        |db: &str| shell.json(&format!("stats {db}"))[0]["collections"][0]["indexes"][0].clone();
    let reads_codes = |db: &str| {
        let measured = &shell.json(&format!("eval {db} --queries queries.fbin --list-size 100"))[0];
        assert!(measured["recall"].as_f64() >= Some(0.95), "{measured}");
        measured["quantized_reads"] != 0.0
    };
    shell.json("import a.db rows.fbin --layout packed");
    for command in [
        "backup a.db b.db",
        "salvage a.db c.db",
        "export a.db a.jsonl",
        "import d.db a.jsonl",
    ] {
        shell.json(command);
    }
    for db in ["a.db", "b.db", "c.db", "d.db"] {
        shell.json(&format!("compact {db}"));
        assert_eq!(index(db)["layout"], "packed", "{db}");
        assert!(!reads_codes(db), "{db}");
    }
    for (layout, is_packed) in [("compact", false), ("packed", true)] {
        assert_eq!(
            shell.json(&format!("layout a.db {layout}"))[0]["layout"],
            layout
        );
        assert_eq!(index("a.db")["memory"]["packed_bytes"] != 0, is_packed);
        assert_eq!(reads_codes("a.db"), !is_packed);
        shell.json("check a.db");
    }
    shell.exits(1, "import a.db rows.fbin --layout compact");
    shell.exits(1, "import e.db rows.fbin --layout packed --index flat");
    shell.exits(1, "layout a.db packed --vector-path /other");
}
