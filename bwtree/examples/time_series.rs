//! Sensor readings that are compressed on disk, and expire after 30 days.

use std::time::{Duration, SystemTime};

use chainleaf_bwtree::{Compression, Database, KeyspaceOptions};

const HOUR: Duration = Duration::from_secs(3600);
const RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);

/// A sensor's readings are adjacent, in order of time.
fn key(sensor: &str, since_1970: Duration) -> Vec<u8> {
    [sensor.as_bytes(), b"/", &since_1970.as_secs().to_be_bytes()].concat()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Database::open(folder.path())?;
    let options = KeyspaceOptions::new()
        .compression(Compression::Lz4)
        .time_to_live(RETENTION);
    let readings = db.keyspace("readings", options)?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?;

    // A new reading lives for the keyspace's time. An old one is loaded with what is left of that.
    readings.put(key("boiler", now), 71.5_f64.to_le_bytes())?;
    let mut batch = db.batch();
    for hours in 1..40 * 24 {
        let (age, degrees) = (hours * HOUR, 60.0 + f64::from(hours % 24));
        let left = RETENTION.saturating_sub(age);
        batch.put_expiring(
            &readings,
            key("boiler", now - age),
            degrees.to_le_bytes(),
            left,
        );
    }
    batch.commit()?;
    assert_eq!(readings.prefix("boiler/").keys().count(), 30 * 24);

    let mut sum = 0.0;
    for reading in readings.range(key("boiler", now - 23 * HOUR)..=key("boiler", now)) {
        sum += f64::from_le_bytes(reading?.value().try_into()?);
    }
    println!("The mean of the last day is {:.1}", sum / 24.0);

    // The last reading before a given time.
    let mut cursor = readings.cursor();
    cursor.seek(key("boiler", now - HOUR / 2));
    let earlier = cursor.backward()?.ok_or("there is no earlier reading")?;
    assert_eq!(earlier.key(), key("boiler", now - HOUR));
    println!("About {} readings are kept", readings.estimate()?.keys);
    Ok(())
}
