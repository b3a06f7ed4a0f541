//! One set of rows, in every format and spelling.

use std::io::Write;

use serde_json::{Value, json};

use crate::shell::{Shell, fbin, npy};

const ROWS: [[f32; 6]; 4] = [
    [0.5, -2.0, 3.25, 0.0, 1.5, 7.0],
    [1.5, 2.5, -0.125, 4.0, 0.25, 1.0],
    [-3.5, 0.75, 1.0, 2.5, 9.5, 0.5],
    [2.5, 2.25, 0.5, -1.0, 0.5, 6.5],
];
const IDS: [&str; 4] = ["007", "1.50", "café", "8"];

fn numbers(row: &[f32], between: &str) -> String {
    Vec::from_iter(row.iter().map(|number| format!("{number:?}"))).join(between)
}

fn lines(line: impl Fn(&str, &[f32]) -> String) -> String {
    IDS.iter()
        .zip(&ROWS)
        .map(|(id, row)| line(id, row) + "\n")
        .collect()
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn vecs<const N: usize>(number: fn(f32) -> [u8; N]) -> Vec<u8> {
    ROWS.iter()
        .flat_map(|row| {
            [6, 0, 0, 0]
                .into_iter()
                .chain(row.iter().flat_map(move |&value| number(value)))
        })
        .collect()
}

/// Imports the file, uses it as the queries, and requires each row to find itself. Returns the messages.
#[track_caller]
fn assert_reads(name: &str, bytes: impl AsRef<[u8]>, flags: &str, ids: [&str; 4]) -> String {
    let shell = Shell::new();
    shell.write(name, bytes);
    let messages = shell
        .exits(0, &format!("import db {name} --metric euclidean {flags}"))
        .messages;
    for (id, row) in ids.iter().zip(&ROWS) {
        let hits = &shell.json(&format!(
            "search db --vector [{}] -k 1 --ids-only",
            numbers(row, ",")
        ))[0]["hits"];
        assert_eq!(*hits, json!([{"id": id, "score": 0.0}]), "{name}");
    }
    let found = shell.json(&format!("search db --queries {name} {flags}"));
    assert_eq!(
        Vec::from_iter(found.iter().map(|found| found["hits"][0]["id"].clone())),
        ids,
        "{name}"
    );
    assert_eq!(found[0]["hits"].as_array().unwrap().len(), 4, "{name}");
    messages
}

#[test]
fn bare_vectors_give_the_same_neighbours_in_every_format() {
    let (plain, floats) = (
        |between: &str| lines(|_, row| numbers(row, between)),
        fbin(&ROWS.map(Vec::from)),
    );
    let files: [(&str, Vec<u8>); _] = [
        ("a.jsonl", lines(|_, row| json!(row).to_string()).into()),
        ("a.json", serde_json::to_vec_pretty(&ROWS).unwrap()),
        ("a.csv", plain(",").into()),
        ("pandas.csv", format!("0,1,2,3,4,5\n{}", plain(",")).into()),
        ("trailing.csv", plain(", ").replace('\n', ",\r").into()),
        ("a.tsv", plain("\t").into()),
        (
            "a.txt",
            format!("# saved by numpy\n{}", plain("   ")).into(),
        ),
        ("german.csv", plain(";").replace('.', ",").into()),
        ("german.txt", plain(" ").replace('.', ",").into()),
        (
            "numpy.txt",
            lines(|_, row| format!("[ {}]", numbers(row, " "))).into(),
        ),
        (
            "postgres.txt",
            lines(|_, row| format!("{{{}}}", numbers(row, ","))).into(),
        ),
        (
            "column.csv",
            format!(
                "embedding\n{}",
                lines(|_, row| format!("\"[{}]\"", numbers(row, ", ")))
            )
            .into(),
        ),
        (
            "series.csv",
            format!(
                "0\n{}",
                lines(|_, row| format!("\"[{}]\"", numbers(row, ", ")))
            )
            .into(),
        ),
        ("a.fvecs", vecs(f32::to_le_bytes)),
        ("a.fbin.gz", gzip(&floats)),
        ("really-fvecs.fbin", vecs(f32::to_le_bytes)),
        ("really-fbin.csv", floats.clone()),
        ("really-csv.fvecs", plain(",").into()),
        (
            "really-npy.fbin",
            npy("'<f4'", "False", "(4, 6)", &floats[8..]),
        ),
    ];
    for (name, bytes) in files {
        assert_reads(name, bytes, "", ["0", "1", "2", "3"]);
    }
}

#[test]
fn documents_give_the_same_neighbours_and_ids_in_every_spelling() {
    let document = |id: &str, row: &[f32]| json!({"id": id, "at": [1.5, 2.5], "vector": row});
    let (all, json_lines) = (
        Value::from_iter(IDS.iter().zip(&ROWS).map(|(id, row)| document(id, row))),
        lines(|id, row| document(id, row).to_string()),
    );
    let cells = |between: &str| {
        format!(
            "id,note,embedding\n{}",
            lines(|id, row| format!("{id},\"a, \"\"b\"\"\n\nc\",\"[{}]\"", numbers(row, between)))
        )
    };
    let (csv, wide) = (
        cells(", "),
        format!(
            "id,d0,d1,d2,d3,d4,d5\n{}",
            lines(|id, row| format!("{id},{}", numbers(row, ",")))
        ),
    );
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let files: [(&str, Vec<u8>); _] = [
        ("a.jsonl", json_lines.clone().into()),
        ("a.json", all.to_string().into()),
        ("pretty.json", format!("{all:#}").into()),
        (
            "jq.json",
            lines(|id, row| format!("{:#}", document(id, row))).into(),
        ),
        (
            "really-json.csv",
            json_lines.replace("\"id\"", "\"ID\"").into(),
        ),
        ("a.jsonl.gz", gzip(&json_lines)),
        ("pandas.csv", csv.clone().into()),
        ("numpy.csv", cells("\n  ").into()),
        (
            "postgres.csv",
            cells(",").replace('[', "{").replace(']', "}").into(),
        ),
        (
            "a.tsv",
            format!(
                "id\tv\n{}",
                lines(|id, row| format!("{id}\t[{}]", numbers(row, ",")))
            )
            .into(),
        ),
        (
            "headless.csv",
            lines(|id, row| format!("{id},\"[{}]\"", numbers(row, ","))).into(),
        ),
        (
            "word2vec.txt",
            format!(
                "4 6\n{}",
                lines(|id, row| format!("{id} {}", numbers(row, " ")))
            )
            .into(),
        ),
        (
            "counted.csv",
            wide.replace("id,d0,d1,d2,d3,d4,d5", "id,1,2,3,4,5,6")
                .into(),
        ),
        (
            "indexed.csv",
            format!(
                ",doc_id,v\n{}",
                lines(|id, row| format!("5,{id},[{}]", numbers(row, " ")))
            )
            .into(),
        ),
        (
            "r.txt",
            format!(
                "\"V1\" \"V2\" \"V3\" \"V4\" \"V5\" \"V6\"\n{}",
                lines(|id, row| format!("\"{id}\" {}", numbers(row, " ")))
            )
            .into(),
        ),
        (
            "quotation.tsv",
            format!(
                "id\tt\tv\n{}",
                lines(|id, row| format!("{id}\t\"Hi\" she said\t[{}]", numbers(row, ",")))
            )
            .into(),
        ),
        ("wide.csv", wide.clone().into()),
        (
            "shuffled.csv",
            format!(
                "d5,id,d0,d1,d2,d3,d4,\n{}",
                lines(|id, row| format!("{},{id},{},", row[5], numbers(&row[..5], ",")))
            )
            .into(),
        ),
        ("really-gzip.csv", gzip(&wide)),
        (
            "windows.csv",
            format!("\u{feff}{}", wide.replace('\n', "\r\n\r\n,,,,,,\r\n")).into(),
        ),
        (
            "titled.csv",
            format!(
                "Embeddings,,,,,,\nMade on Monday, by Ann\n\n{}",
                wide.replace("id,d", "ID,D")
            )
            .into(),
        ),
        (
            "german.csv",
            format!(
                "sep=;\n{}",
                wide.replace(',', ";")
                    .replace('.', ",")
                    .replace("1,50", "1.50")
            )
            .into(),
        ),
        (
            "utf16.csv",
            utf16(&format!("\u{feff}{csv}"), u16::to_be_bytes),
        ),
        ("unmarked.jsonl", utf16(&json_lines, u16::to_le_bytes)),
        (
            "latin.csv",
            csv.chars().map(|letter| letter as u8).collect(),
        ),
    ];
    for (name, bytes) in files {
        assert_reads(name, bytes, "", IDS);
    }
    assert!(
        assert_reads("a.jsonl", &json_lines, "", IDS).contains("taking the vectors from /vector")
    );
    assert_reads(
        "named.csv",
        wide.replace("d0,d1,d2,d3,d4,d5", "u,v,w,x,y,z"),
        "--vector-columns u:z",
        IDS,
    );
    let chinese = wide.replace("café", "咖啡馆");
    assert_reads(
        "gbk.csv",
        encoding_rs::GBK.encode(&chinese).0,
        "--encoding gbk",
        ["007", "1.50", "咖啡馆", "8"],
    );
}

#[test]
fn whole_numbers_keep_their_type_and_name_the_truth() {
    let shell = Shell::new();
    shell.write("a.bvecs", vecs(|value| [(8.0 * value + 100.0) as u8]));
    shell.exits(0, "import db a.bvecs");
    assert_eq!(
        shell.json("stats db")[0]["collections"][0]["indexes"][0]["element"],
        "uint8"
    );
    let ivecs: Vec<u8> = (0..4)
        .flat_map(|id| [1, id])
        .flat_map(u32::to_le_bytes)
        .collect();
    for (name, bytes) in [
        ("t.ivecs", ivecs),
        (
            "pandas.csv",
            ",0,1\n7,0.0,3\n8,1.0,0\n9,2.0,0\n6,3.0,0\n".into(),
        ),
        ("t.csv", "0,3\n1,0\n2,0\n3,0\n".into()),
        ("t.jsonl", "[\"0\"]\n[1]\n[2.0]\n[3]".into()),
        ("t.txt", "0.0e+00\n1.0e+00\n2.0e+00\n3.0e+00".into()),
    ] {
        shell.write(name, bytes);
        assert_eq!(
            shell.json(&format!("eval db --queries a.bvecs --truth {name} -k 1"))[0]["recall"],
            1.0,
            "{name}"
        );
    }
}

#[test]
fn a_cell_keeps_what_was_typed_and_a_column_gets_its_type() {
    let shell = Shell::new();
    shell.write("a.csv", ",id,zip,price,big,ok,tags,title,v\n0,1,01234,1.50,123456789012345678901,TRUE,\"[\"\"a\"\"]\",1984,[1 2]\n1,2,98101,,1,false,[],Emma,[3 4]\n");
    shell.exits(0, "import db a.csv");
    let expected = json!({"id": "1", "zip": "01234", "price": 1.5, "big": "123456789012345678901", "ok": true, "tags": ["a"], "title": "1984", "v": [1.0, 2.0]});
    assert_eq!(shell.json("get db 1"), [expected]);
}

#[test]
fn a_doubtful_file_is_refused_with_the_flag_that_settles_it() {
    let shell = Shell::new();
    for (text, cause, flags) in [
        (
            "17,0.5,0.25\n18,1.5,2.5\n",
            "--id-column yes",
            "--id-column yes",
        ),
        (
            "101,0.5,0.7\n101,0.3,0.2\n103,0.1,0.4\n",
            "--id-column yes",
            "--id-column yes",
        ),
        (
            "1.01e+02,5,7\n1.02e+02,3,2\n1.03e+02,1,1\n",
            "--id-column yes",
            "--id-column yes",
        ),
        (
            "a,first,\nb,second,[1 2]\nc,third,[3 4]\n",
            "--header yes",
            "--header no",
        ),
        (
            "id\tt\tv\n1\t\"open\t[1,2]\n2\t5 inch\"\t[3,4]\n",
            "--no-quotes",
            "--no-quotes",
        ),
        (
            "0,1\n0.1,0.2\n0,1\n0.4,0.5\n",
            "line 3: the header comes again",
            "--skip-invalid",
        ),
        ("0,1,2\n5,6,7\n", "--header yes", "--header no"),
        (
            "{\"id\": 1, \"a\": [1, 2], \"b\": [3, 4]}",
            "may be in /a, /b; pass --vector-path",
            "--vector-path /b",
        ),
        (
            "{\"userId\": 1, \"postId\": 2, \"a\": [1, 2]}",
            "may be at /userId, /postId",
            "--id-path /postId",
        ),
        (
            "id\td0\td1\na\t1,234\t2,345\n",
            "--decimal-comma",
            "--decimal-comma",
        ),
        (
            "name,x,y\nann,1,2\n",
            "--vector-columns",
            "--vector-columns x:y",
        ),
    ] {
        shell.write("file", text);
        shell.fails("import db file", cause);
        shell.exits(0, &format!("import db file {flags}"));
        std::fs::remove_dir_all(shell.0.path().join("db")).unwrap();
    }
    for (bytes, cause) in [
        (
            &b"id,v\n1,\"[1. 2. ... 8. 9.]\"\n"[..],
            "line 2: /v: the vector is cut short with ...",
        ),
        (
            b"id,v\n1,\"[1, 2]\n2,[3 4]\n",
            "line 2: the file is cut short, or a quote is never closed",
        ),
        (
            b"id,v\n1,[1 2]\n2,[3,4]\n",
            "line 3: the row ends at cell 3",
        ),
        (b"id,d0,d1\n1,1,2\n2,,3\n", "line 3: column d0 is empty"),
        (
            b"[{\"id\": 1, \"v\": [1, 2]},\n {\"id\": 2, \"v\": [1, 2]}",
            "its array is never closed. Rows committed: 2",
        ),
        (
            b"id,v\n\xCF\xF0\xE8\xE2\xE5\xF2 \xEC\xE8\xF0,[1 2]\n",
            "--encoding",
        ),
        (b"// mine\n{\"id\": 1}", "line 1: not JSON"),
        (b"PK\x03\x04", "zip archive"),
        (b"PAR1 and no more", "Parquet"),
        (&gzip("[1, 2]\n".repeat(100))[..30], "file"),
    ] {
        shell.write("file", bytes);
        shell.fails("import db file", cause);
        let _never_made = std::fs::remove_dir_all(shell.0.path().join("db"));
    }
}

#[test]
fn bad_rows_can_be_skipped_and_repeated_ids_are_reported() {
    let (shell, mut text) = (Shell::new(), "id,v\nfirst,\"[NaN, 1, 2]\"\n".to_owned());
    text.extend((0..1500).map(|row| format!("{},[{row} 1]\n", row % 1200)));
    shell.write("a.csv", text + "short,[1]\n1199,[1 1]\n");
    let done = shell.exits(0, "import db a.csv --skip-invalid --json");
    assert_eq!(
        done.json().last().unwrap(),
        &json!({"committed": 1501, "added": 1200, "replaced": 301, "skipped": 2})
    );
    for part in [
        "Skipping a.csv, line 2: ",
        "Skipped 2 invalid rows",
        "301 repeated ids, the first being \"0\" at a.csv, line 1203",
    ] {
        assert!(done.messages.contains(part), "{}", done.messages);
    }
    shell.write("b.csv", "id,v\n5,[1 2]\n");
    assert!(
        !shell
            .exits(0, "import db b.csv")
            .messages
            .contains("repeated")
    );
}

#[cfg(feature = "parquet")]
#[test]
fn parquet_keeps_its_uuids_and_the_index_that_pandas_has_in_its_metadata() {
    use parquet::data_type::{FixedLenByteArrayType, FloatType};
    use parquet::file::{
        metadata::KeyValue, properties::WriterProperties, writer::SerializedFileWriter,
    };

    let schema = "message rows { required fixed_len_byte_array(16) key (UUID); repeated float v; }";
    let pandas =
        json!({"index_columns": [{"kind": "range", "name": "id", "start": 101, "step": 2}]});
    let properties = WriterProperties::builder().set_key_value_metadata(Some(vec![KeyValue::new(
        "pandas".to_owned(),
        pandas.to_string(),
    )]));
    let schema = parquet::schema::parser::parse_message_type(schema).unwrap();
    let mut writer =
        SerializedFileWriter::new(Vec::new(), schema.into(), properties.build().into()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column
        .typed::<FixedLenByteArrayType>()
        .write_batch(
            &[0, 1, 2, 0xAB].map(|byte| vec![byte; 16].into()),
            None,
            None,
        )
        .unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column
        .typed::<FloatType>()
        .write_batch(
            ROWS.as_flattened(),
            Some(&[1; 24]),
            Some([[0, 1, 1, 1, 1, 1]; 4].as_flattened()),
        )
        .unwrap();
    column.close().unwrap();
    group.close().unwrap();
    let bytes = writer.into_inner().unwrap();

    assert_reads("a.parquet", &bytes, "", ["101", "103", "105", "107"]);
    let shell = Shell::new();
    shell.write("a", bytes);
    shell.exits(0, "import db a --id-path /key");
    assert_eq!(
        shell.json("get db abababab-abab-abab-abab-abababababab")[0]["id"],
        107
    );
}
