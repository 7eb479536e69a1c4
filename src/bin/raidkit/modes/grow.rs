//! Grow.

use std::path::PathBuf;

use raidkit::layout::{Layout, Level};

use super::{bitmap, manage, misc};
use crate::args::{Arguments, Opt};
use crate::console;
use crate::daemon::Client;
use crate::daemon::detail::{Detail, layout_name};
use crate::daemon::protocol::{Growth, Joining, Request};
use crate::failure::{Failure, Result, SUCCESS};
use crate::files::{FullPath, Need};
use crate::member;

const SHAPE: &[Opt] = &[
    Opt::Level,
    Opt::RaidDevices,
    Opt::Chunk,
    Opt::Layout,
    Opt::Size,
];
/// The options that only a change of shape or size heeds.
const FOR_SHAPE: &[Opt] = &[Opt::BackupFile, Opt::AssumeClean];
/// What a RAID5 layout's name gains when Q is put on a last member.
const Q_LAST: &str = "-6";

pub fn run(args: &Arguments) -> Result<u8> {
    let (array, devices) = args.array_and_rest()?;
    if devices.is_empty() == args.has(Opt::Add) {
        return Err(Failure::usage("in --grow, --add and devices go together"));
    }
    let changes_shape = SHAPE.iter().any(|&option| args.has(option));
    let changes = [
        changes_shape || args.has(Opt::Add),
        args.has(Opt::Continue),
        args.has(Opt::ArraySize),
        args.has(Opt::Bitmap) || args.has(Opt::ConsistencyPolicy),
    ];
    if changes.into_iter().filter(|&is_asked| is_asked).count() != 1 {
        return Err(Failure::usage(
            "--grow makes one change at a time: to the shape (--level, --raid-devices, \
            --chunk, --layout), --size, --array-size, --continue, or --bitmap or --consistency-policy",
        ));
    }
    if !changes_shape && !args.has(Opt::Add) {
        args.note_idle(FOR_SHAPE, "without a change of shape or size");
    }
    if args.has(Opt::Size) {
        args.note_idle(&[Opt::BackupFile], "with --size, which moves no data");
    }
    let (bitmap, array_size) = (bitmap::wanted(args)?, args.size_or_max(Opt::ArraySize)?);
    if args.has(Opt::Bitmap) && !(bitmap.is_some() && args.is(Opt::ConsistencyPolicy, "bitmap")) {
        args.refuse(
            &[Opt::ConsistencyPolicy],
            "cannot change together with --bitmap",
        )?;
    }

    let mut client = Client::connect(&array)?;
    if changes_shape {
        change_shape(args, &mut client, &devices)?;
    } else if args.has(Opt::Add) {
        match client.status()?.level {
            Level::Raid0 => change_shape(args, &mut client, &devices)?,
            Level::Linear => {
                args.note_idle(FOR_SHAPE, "on a linear array");
                append(&mut client, &devices)?
            }
            _ => {
                return Err(Failure::usage(
                    "in --grow, --add goes with --raid-devices or --level",
                ));
            }
        }
    } else if args.has(Opt::Continue) {
        if client.status()?.reshape.is_none() {
            return Err(Failure::new("has no reshape to continue").about(&array));
        }
        client.tell(&Request::Resume { force: false })?;
    } else if let Some(size) = array_size {
        client.set(
            "array_size",
            &size.map_or("default".to_owned(), |bytes| (bytes / 1024).to_string()),
        )?;
    } else if let Some(bitmap) = bitmap {
        // The file that is in the way could be the bitmap that is in use.
        if client.status()?.bitmap.is_some() {
            return Err(Failure::new("has a bitmap already")
                .about(&array)
                .advise("--bitmap=none removes it."));
        }
        bitmap::clear_way(&bitmap, args.has(Opt::Force))?;
        client.tell(&Request::AddBitmap(bitmap))?;
    } else if let Some(policy) = args.text(Opt::ConsistencyPolicy)? {
        client.set("consistency_policy", policy)?;
    } else {
        client.tell(&Request::RemoveBitmap)?;
    }
    Ok(SUCCESS)
}

fn append(client: &mut Client, devices: &[PathBuf]) -> Result<()> {
    for path in devices {
        client.tell(&Request::Append(FullPath::of(path)))?;
        console::inform(format!("added {}", path.display()));
    }
    Ok(())
}

fn change_shape(args: &Arguments, client: &mut Client, devices: &[PathBuf]) -> Result<()> {
    let (before, size) = (client.status()?, args.size_or_max(Opt::Size)?);
    let level: Option<Level> = args.parsed(Opt::Level)?;
    let layout = args
        .text(Opt::Layout)?
        .map(|name| layout(name, &before, level.unwrap_or(before.level)));
    let mut growth = Growth {
        level: level.map(Level::number),
        layout: layout.transpose()?.map(Layout::number),
        raid_devices: args.number(Opt::RaidDevices)?,
        chunk: args.size(Opt::Chunk)?,
        size: size.flatten(),
        max_size: size == Some(None),
        backup_file: args.path(Opt::BackupFile).map(FullPath::of),
        assume_clean: args.has(Opt::AssumeClean),
        force: args.has(Opt::Force),
    };
    for path in devices {
        member::open(path, Need::Write, None)?;
    }
    if before.has_redundancy() {
        grow_with_spares(client, devices, growth)?;
    } else if before.level == Level::Raid0 && size.is_none() && level != Some(Level::Raid10) {
        if level.is_none_or(|level| level == Level::Raid0) && !devices.is_empty() {
            let count = (before.raid_disks + devices.len()) as u32;
            if *growth.raid_devices.get_or_insert(count) != count {
                return Err(Failure::usage(format!(
                    "with those devices the raid0 has {count}, and it takes no spares"
                )));
            }
            growth.level = Some(Level::Raid0.number());
        }
        grow_raid0(client, &before, devices, growth)?;
    } else {
        client.tell(&Request::Grow(growth))?;
        add_spares(client, devices)?;
    }

    let after = client.status()?;
    let (name, level, count) = (&after.array, after.level, after.raid_disks);
    if size.is_some() {
        let kib = after.component_size / 1024;
        console::inform(format!("component size of {name} has been set to {kib}K"));
    } else if after.reshape.is_some() {
        console::inform(format!(
            "the reshape of {name} has begun; --wait waits for its end"
        ));
    } else if level != Level::Faulty {
        console::inform(format!("{name} is now a {level} of {count} devices"));
    }
    Ok(())
}

fn add_spares(client: &mut Client, devices: &[PathBuf]) -> Result<()> {
    devices
        .iter()
        .try_for_each(|path| manage::add(client, path, Joining::AsSpare, Default::default()))
}

fn grow_with_spares(client: &mut Client, devices: &[PathBuf], growth: Growth) -> Result<()> {
    add_spares(client, devices)?;
    client.tell(&Request::Grow(growth)).inspect_err(|_| {
        for path in devices {
            console::inform(format!("{} stays in the array", path.display()));
        }
    })
}

fn grow_raid0(
    client: &mut Client,
    before: &Detail,
    devices: &[PathBuf],
    growth: Growth,
) -> Result<()> {
    let (as_asked, mut growth) = (growth.clone(), growth);
    // As in mdadm. The library would leave the data, and so all parity on one member.
    let rotates = growth.level == Some(Level::Raid5.number()) && growth.layout.is_none();
    if rotates {
        growth.layout = Some(Layout::LEFT_SYMMETRIC.number());
    }
    let needs_parity_first = !devices.is_empty() && moves_data(before, &growth);
    if needs_parity_first {
        // A RAID0 takes no spares, and with parity its data is safer while it moves.
        let level = Some(Level::Raid4.number());
        client.tell(&Request::Grow(Growth {
            level,
            ..Growth::default()
        }))?;
        console::inform("the array is a raid4 until its parity has been built");
        add_spares(client, devices)?;
        misc::wait(client)?;
    }
    match client.tell(&Request::Grow(growth)) {
        Err(refusal) if rotates && !moves_data(before, &as_asked) => {
            client.tell(&Request::Grow(as_asked))?;
            let advice =
                "The layout is parity-last; --grow --layout=left-symmetric spreads the parity.";
            console::warn(refusal.advise(advice).message);
        }
        outcome => outcome?,
    }
    if needs_parity_first {
        Ok(())
    } else {
        add_spares(client, devices)
    }
}

/// Whether a RAID0 is to have its data elsewhere.
fn moves_data(before: &Detail, growth: &Growth) -> bool {
    let level = growth.level.and_then(Level::from_number);
    let parities = level.map_or(0, Level::parity_count);
    let has_more = |count| count as usize > before.raid_disks + parities;
    let is_last = |layout| layout == Layout::PARITY_LAST.number();
    growth.raid_devices.is_some_and(has_more)
        || growth.chunk.is_some()
        || !growth.layout.map_or(parities < 2, is_last)
}

/// `preserve` keeps Q on a member of its own, and `normalise` rotates it with the rest.
fn layout(name: &str, before: &Detail, level: Level) -> Result<Layout> {
    let present = layout_name(before.level, before.layout);
    let present = present.as_deref().unwrap_or("parity-last");
    let name = match name {
        "normalise" | "normalize" => present.trim_end_matches(Q_LAST).to_owned(),
        "preserve"
            if level == Level::Raid6 && before.level != level && present != "parity-last" =>
        {
            format!("{present}{Q_LAST}")
        }
        "preserve" if level != before.level => present.trim_end_matches(Q_LAST).to_owned(),
        "preserve" => present.to_owned(),
        _ => name.to_owned(),
    };
    Ok(Layout::parse(level, &name)?)
}
