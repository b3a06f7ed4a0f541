//! Unique keys.

use std::collections::BTreeMap;
use std::time::Duration;

use chainleaf_docstore::{Document, Error, Operation, Policy, TimeToLive};
use serde_json::{Value, json};

use crate::rows::{assert_settles, store};

fn user(id: u8, tenant: u8, email: Value) -> Document {
    Document::from_json(json!({"id": id, "tenant": tenant, "email": email})).unwrap()
}

#[test]
fn a_batch_is_refused_exactly_if_it_would_repeat_a_value_within_a_partition_key() {
    let mut random = fastrand::Rng::with_seed(1);
    let policy = Policy::new()
        .partition_key(["/tenant"])
        .unwrap()
        .unique_key(["/email"])
        .unwrap();
    let collection = store().collection_with_policy("test", &policy).unwrap();
    let mut emails = BTreeMap::<u8, u8>::new();
    let mut refusals = 0;
    let mut write = || {
        let mut after = emails.clone();
        let mut is_allowed = true;
        let operation = |_| {
            let (id, email) = (random.u8(..30), random.u8(..12));
            after.remove(&id);
            if random.u8(..4) == 0 {
                return Operation::delete(id.to_string());
            }
            is_allowed &= !after
                .iter()
                .any(|(other, &own)| other % 3 == id % 3 && own == email);
            after.insert(id, email);
            Operation::upsert(user(
                id,
                id % 3,
                if random.bool() {
                    json!(email)
                } else {
                    json!(f64::from(email))
                },
            ))
        };
        match collection.write(Vec::from_iter((0..3).map(operation))) {
            Ok(_) if is_allowed => emails = after,
            Err(Error::UniqueKeyViolation { .. }) if !is_allowed => refusals += 1,
            outcome => panic!("{outcome:?}"),
        }
    };
    for partitions in [1, 4, 2] {
        let between_steps = |_| (0..50).map(|_| write()).count() > 0;
        collection
            .repartition_while(partitions, between_steps)
            .unwrap();
        (0..300).for_each(|_| write());
        assert_settles(&collection);
    }
    assert!((200..900).contains(&refusals), "{refusals}");
}

#[test]
fn with_no_partition_key_all_documents_are_compared_and_the_collection_cannot_be_split() {
    let store = store();
    store
        .collection_or_create("test")
        .unwrap()
        .upsert([user(1, 1, json!("old")), user(2, 2, json!("old"))])
        .unwrap();
    let policy = Policy::new()
        .unique_key(["/email"])
        .unwrap()
        .default_ttl(TimeToLive::Seconds(9))
        .unwrap();
    let collection = store.collection_with_policy("test", &policy).unwrap();
    collection
        .upsert([user(1, 7, json!("old")), user(3, 3, Value::Null)])
        .unwrap();
    let error = collection
        .upsert([Document::new("4", json!({}))])
        .unwrap_err();
    assert_eq!(
        error.to_string(),
        r#"document "4" has the same /email as document "3", and that is a unique key"#
    );
    assert!(collection.upsert([user(5, 5, json!("old"))]).is_err());
    assert!(matches!(
        collection.repartition(2),
        Err(Error::InvalidPartitioning(_))
    ));

    store.set_time(Duration::from_secs(2_000_000_000));
    collection.upsert([user(5, 5, json!("old"))]).unwrap();
    assert!(collection.upsert([user(1, 7, json!("old"))]).is_err());
    assert_settles(&collection);
}
