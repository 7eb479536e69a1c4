//! What LVM's text says of a volume group: where each logical volume's bytes are.

use std::collections::HashMap;

use super::text::{Section, Value};
use crate::format::error::require;
use crate::format::{FormatError, MAX_BYTES, SECTOR};

/// LVM has the same two limits.
const MAX_STRIPES: u64 = 128;
const MAX_NAME_BYTES: usize = 127;

pub(crate) struct Group {
    pub name: String,
    pub id: String,
    /// Grows with each change.
    pub sequence: u64,
    /// The UUID of each physical volume, without dashes.
    pub physical: Vec<String>,
    /// Those that a user sees.
    pub volumes: Vec<LogicalVolume>,
}

pub(crate) struct LogicalVolume {
    pub name: String,
    /// 0 if it is not known.
    pub size: u64,
    /// End to end.
    pub segments: Result<Vec<Segment>, FormatError>,
}

/// A linear segment has one stripe.
pub(crate) struct Segment {
    /// Each stripe holds an equal share of it.
    pub size: u64,
    pub chunk: u64,
    /// An index into [`Group::physical`], and the byte of that device where the stripe starts.
    pub stripes: Vec<(usize, u64)>,
}

struct Physical {
    index: usize,
    start: u64,
    extents: u64,
}

/// What is needed to turn extents into bytes.
struct Extents<'a> {
    bytes: u64,
    physical: HashMap<&'a str, Physical>,
}

fn times(count: u64, unit: u64) -> Result<u64, String> {
    let bytes = count.checked_mul(unit).filter(|&bytes| bytes <= MAX_BYTES);
    bytes.ok_or_else(|| format!("{count} times {unit} bytes are beyond any device"))
}

fn name_of(text: &str) -> Result<String, String> {
    require!(
        text.len() <= MAX_NAME_BYTES,
        "a name has over {MAX_NAME_BYTES} bytes"
    );
    Ok(text.to_owned())
}

/// What a segment of another type makes of its volume.
fn describe_type(kind: &str) -> String {
    match kind {
        "thin" => "a thin volume".to_owned(),
        "thin-pool" => "a thin pool".to_owned(),
        "cache" | "writecache" => "a cached volume".to_owned(),
        "cache-pool" => "a cache pool".to_owned(),
        _ if kind.starts_with("cache+") => "a cached volume".to_owned(),
        _ => format!("a volume of LVM's type {kind:.32}"),
    }
}

impl Group {
    /// A volume that is damaged or of an unknown type does not spoil the others.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = String::from_utf8_lossy(bytes);
        let top = Section::parse(&text)?;
        let (name, group) = top.sections().next().ok_or("it describes no group")?;
        let mut extents = Extents {
            bytes: times(group.number("extent_size")?, SECTOR)?,
            physical: HashMap::new(),
        };
        require!(extents.bytes > 0, "its extents are empty");
        let mut ids = Vec::new();
        for (index, (name, section)) in group.sections_of("physical_volumes").enumerate() {
            ids.push(name_of(section.text("id")?)?.replace('-', ""));
            let physical = Physical {
                index,
                start: times(section.number("pe_start")?, SECTOR)?,
                extents: section.number("pe_count")?,
            };
            let twin = extents.physical.insert(name, physical);
            require!(twin.is_none(), "two physical volumes have one name");
        }
        Ok(Self {
            name: name_of(name)?,
            id: name_of(group.text("id")?)?,
            sequence: group.number("seqno")?,
            physical: ids,
            volumes: extents.volumes(group)?,
        })
    }
}

impl Extents<'_> {
    fn volumes(&self, group: &Section<'_>) -> Result<Vec<LogicalVolume>, String> {
        let all = || group.sections_of("logical_volumes");
        let is_snapshot = |segment: &Section<'_>| segment.text("type") == Ok("snapshot");
        // An old-style snapshot is an entry that ties two plain volumes together. The one with the
        // snapshot's name holds only changes, and during a merge the origin lacks some of them.
        let mut partial = HashMap::new();
        let segments = all().flat_map(|(_, volume)| volume.sections());
        for (_, segment) in segments.filter(|(_, segment)| is_snapshot(segment)) {
            let merging = segment.text("merging_store");
            let origin = merging.clone().and(segment.text("origin"));
            let store = merging.or(segment.text("cow_store"));
            partial.extend(store.map(|store| (store, "a snapshot")));
            partial.extend(origin.map(|it| (it, "a volume that a snapshot is merging into")));
        }
        let mut volumes = Vec::new();
        for (name, section) in all() {
            let mut flags = section.list("status").iter().map(Value::text);
            let is_visible = flags.any(|flag| flag == Some("VISIBLE"))
                && !section.sections().any(|(_, segment)| is_snapshot(segment));
            let segments = match partial.get(name) {
                Some(what) => Err(FormatError::Unsupported((*what).to_owned())),
                None if is_visible => self.segments(section),
                None => continue,
            };
            let counts = section
                .sections()
                .flat_map(|(_, it)| it.number("extent_count"));
            volumes.push(LogicalVolume {
                name: name_of(name)?,
                size: times(counts.fold(0, u64::saturating_add), self.bytes).unwrap_or(0),
                segments,
            });
        }
        refuse_overlaps(&mut volumes);
        Ok(volumes)
    }

    fn segments(&self, volume: &Section<'_>) -> Result<Vec<Segment>, FormatError> {
        let mut sections: Vec<_> = volume.sections().map(|(_, segment)| segment).collect();
        let mut kinds = sections.iter().flat_map(|segment| segment.text("type"));
        if let Some(kind) = kinds.find(|kind| !["striped", "linear"].contains(kind)) {
            return Err(FormatError::Unsupported(describe_type(kind)));
        }
        sections.sort_by_cached_key(|segment| segment.number("start_extent").ok());
        let join = || {
            let (mut segments, mut next) = (Vec::new(), 0);
            for section in &sections {
                require!(
                    section.number("start_extent")? == next,
                    "its segments overlap or leave a gap at extent {next}"
                );
                segments.push(self.segment(section)?);
                next += section.number("extent_count")?;
                times(next, self.bytes)?;
            }
            require!(
                next > 0 && volume.number("segment_count")? == segments.len() as u64,
                "it does not have the segments that it counts"
            );
            Ok(segments)
        };
        join().map_err(FormatError::Damaged)
    }

    fn segment(&self, segment: &Section<'_>) -> Result<Segment, String> {
        segment.text("type")?;
        let (extents, count) = (
            segment.number("extent_count")?,
            segment.number("stripe_count")?,
        );
        let (size, list) = (times(extents, self.bytes)?, segment.list("stripes"));
        require!(
            (1..=MAX_STRIPES).contains(&count) && list.len() as u64 == 2 * count,
            "a segment does not list its {count} stripes, of at most {MAX_STRIPES}"
        );
        let chunk = match count {
            1 => size,
            _ => times(segment.number("stripe_size")?, SECTOR)?,
        };
        require!(
            size > 0 && extents % count == 0 && (size / count).checked_rem(chunk) == Some(0),
            "{extents} extents do not divide into {count} stripes with chunks of {chunk} bytes"
        );
        let stripe = |pair: &[Value<'_>]| {
            let physical = pair[0].text().and_then(|name| self.physical.get(name));
            let (physical, first) = physical
                .zip(pair[1].number())
                .ok_or("a segment is on no physical volume of the group")?;
            require!(
                first.saturating_add(extents / count) <= physical.extents,
                "a segment passes the end of its physical volume"
            );
            let start = times(physical.start + times(first, self.bytes)?, 1)?;
            Ok((physical.index, start))
        };
        Ok(Segment {
            size,
            chunk,
            stripes: list.chunks(2).map(stripe).collect::<Result<_, String>>()?,
        })
    }
}

/// There is no telling which of two claims to an extent is right.
fn refuse_overlaps(volumes: &mut [LogicalVolume]) {
    let mut claims = Vec::new();
    for (owner, volume) in volumes.iter().enumerate() {
        for segment in volume.segments.iter().flatten() {
            let share = segment.size / segment.stripes.len() as u64;
            let stripes = segment.stripes.iter();
            claims.extend(stripes.map(|&(on, start)| ((on, start), (on, start + share), owner)));
        }
    }
    claims.sort_unstable();
    let mut furthest = ((0, 0), 0);
    for (start, end, owner) in claims {
        if start < furthest.0 {
            for owner in [owner, furthest.1] {
                let reason = "some of its extents are claimed twice".to_owned();
                volumes[owner].segments = Err(FormatError::Damaged(reason));
            }
        }
        furthest = furthest.max((end, owner));
    }
}
