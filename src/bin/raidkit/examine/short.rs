//! The forms that other programs read: `--brief` and `--export`.

use raidkit::array::{Examination, MemberState};

use super::{Member, array_size, raid_devices};
use crate::text::{Report, brief_size, config_word, epoch_seconds, printable};

/// One ARRAY line of mdadm.conf for each array; as in mdadm, the one found last comes first.
pub fn config_lines(report: &mut Report, members: &[Member<'_>], verbose: bool) {
    let identity = |member: &Member<'_>| (member.sb.uuid, member.sb.metadata, member.sb.created);
    let mut arrays: Vec<Vec<&Member<'_>>> = Vec::new();
    for member in members {
        match arrays
            .iter_mut()
            .find(|array| identity(array[0]) == identity(member))
        {
            Some(array) => array.push(member),
            None => arrays.push(vec![member]),
        }
    }
    for array in arrays.iter().rev() {
        report.line(array_line(&array[0].sb, verbose));
        let mut more = String::new();
        // mdadm counts a journal and a replacement too.
        let in_slot = [MemberState::Active, MemberState::Rebuilding];
        let is_spare = |member: &&&Member<'_>| !in_slot.contains(&member.sb.state);
        if let spares @ 1.. = array.iter().filter(is_spare).count() {
            more += &format!("   spares={spares}");
        }
        if verbose {
            let paths: Vec<_> = array.iter().map(|m| m.path.to_string_lossy()).collect();
            more += &format!("   devices={}", config_word(&paths.join(",")));
        }
        if !more.is_empty() {
            report.line(more);
        }
    }
}

fn array_line(sb: &Examination, verbose: bool) -> String {
    let detail = |text: String| if verbose { text } else { String::new() };
    let level = detail(format!(" level={}", sb.level));
    let count = detail(format!(" num-devices={}", raid_devices(sb)));
    let (uuid, metadata) = (sb.uuid, sb.metadata);
    if let Some(minor) = sb.preferred_minor {
        return format!("ARRAY /dev/md{minor}{level}{count} UUID={uuid}");
    }
    let (mut device, mut name) = (String::new(), String::new());
    // A name that needs escapes would not match when it is read back; the UUID is enough.
    if !sb.name.is_empty() && printable(&sb.name) == sb.name {
        let short = sb.name.split_once(':').map_or(&*sb.name, |(_, name)| name);
        let short = short.replace(' ', "_").replace('/', "-");
        device = config_word(&format!("/dev/md/{short}")) + " ";
        name = format!(" name={}", config_word(&sb.name));
    }
    format!("ARRAY {device}{level} metadata={metadata}{count} UUID={uuid}{name}")
}

pub fn export(report: &mut Report, sb: &Examination) {
    let is_v1 = sb.device_table.is_none();
    report.variable("LEVEL", Some(sb.level));
    report.variable("DEVICES", Some(raid_devices(sb)));
    report.variable("NAME", Some(&sb.name).filter(|name| !name.is_empty()));
    let size = array_size(sb).filter(|_| is_v1);
    report.variable("ARRAY_SIZE", size.map(brief_size));
    report.variable("UUID", Some(sb.uuid));
    report.variable("UPDATE_TIME", Some(epoch_seconds(sb.updated)));
    report.variable("DEV_UUID", is_v1.then_some(sb.device_uuid));
    report.variable("EVENTS", Some(sb.events));
}
