use super::{Metadata, Uuid};

#[test]
fn metadata_parses_mdadms_spellings() {
    for (version, spellings) in [
        (Metadata::V0_90, &["0", "0.90", "00.90"][..]),
        (Metadata::V1_0, &["1.0", "01.00"]),
        (Metadata::V1_1, &["1.1", "1.01"]),
        (Metadata::V1_2, &["1.2", "01.02", "1", "default"]),
    ] {
        assert!(spellings.contains(&version.to_string().as_str()));
        for spelling in spellings {
            assert_eq!(spelling.parse(), Ok(version));
        }
    }
    for text in ["", ".90", "1.3", "2", "imsm", "ddf", "0default"] {
        let error = text.parse::<Metadata>().unwrap_err().to_string();
        assert!(error.contains(&format!("{text:?}")), "{error}");
    }
}

#[test]
fn uuid_takes_any_punctuation() {
    let canonical = "00112233:44556677:8899aabb:ccddeeff";
    let uuid = Uuid::from_bytes(std::array::from_fn(|index| index as u8 * 0x11));
    assert_eq!(uuid.to_string(), canonical);
    for text in [
        canonical,
        "{00112233-4455-6677-8899-AABBCCDDEEFF}",
        "0011 2233.4455_6677/8899aabbccddeeff",
    ] {
        assert_eq!(text.parse(), Ok(uuid));
    }
    let wrong = [&canonical[1..], &format!("0{canonical}"), ""];
    for text in wrong.into_iter().chain([&*canonical.replace('f', "g")]) {
        assert!(text.parse::<Uuid>().is_err(), "{text}");
    }
    assert_ne!(Uuid::random(), Uuid::random());
}
