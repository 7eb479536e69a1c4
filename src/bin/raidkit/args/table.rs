//! Every mode and option. Parsing, help, the manual page and completions all come from this table.

/// mdadm's eight modes, and then our own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Create,
    Assemble,
    Build,
    Manage,
    Misc,
    Grow,
    Monitor,
    Incremental,
    Survey,
    Infer,
    CopyOut,
    CopyIn,
    Scrub,
    Get,
    Set,
    Mdstat,
    Bench,
}

impl Mode {
    /// In the order of the variants, each with the option that selects it.
    pub const ALL: [(Self, Opt); 17] = [
        (Self::Create, Opt::Create),
        (Self::Assemble, Opt::Assemble),
        (Self::Build, Opt::Build),
        (Self::Manage, Opt::Manage),
        (Self::Misc, Opt::Misc),
        (Self::Grow, Opt::Grow),
        (Self::Monitor, Opt::Monitor),
        (Self::Incremental, Opt::Incremental),
        (Self::Survey, Opt::Survey),
        (Self::Infer, Opt::Infer),
        (Self::CopyOut, Opt::CopyOut),
        (Self::CopyIn, Opt::CopyIn),
        (Self::Scrub, Opt::Scrub),
        (Self::Get, Opt::Get),
        (Self::Set, Opt::Set),
        (Self::Mdstat, Opt::Mdstat),
        (Self::Bench, Opt::Bench),
    ];

    pub fn option(self) -> Opt {
        Self::ALL[self as usize].1
    }
}

/// What follows an option.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Value {
    Nothing,
    Required(&'static str),
    /// Only in the same word, as in `--auto=md` and `-amd`.
    Optional(&'static str),
}

pub struct Spec {
    pub option: Opt,
    pub short: Option<char>,
    /// The first is the one that messages use.
    pub names: &'static [&'static str],
    pub value: Value,
    pub help: &'static str,
    modes: u32,
    /// Where its letter is not another option's.
    short_modes: u32,
}

impl Spec {
    pub fn is_in(&self, mode: Mode) -> bool {
        self.modes & bit(mode) != 0
    }

    pub fn short_in(&self, mode: Mode) -> Option<char> {
        self.short
            .filter(|_| self.is_in(mode) && self.short_modes & bit(mode) != 0)
    }

    /// Whether mdadm takes it in this mode, where it has no effect.
    pub fn is_idle_in(&self, mode: Mode) -> bool {
        let modes = match self.option {
            Opt::Homehost | Opt::Brief | Opt::Export | Opt::Prefer | Opt::Offroot => MDADM_MODES,
            Opt::Config => BUILD | GROW,
            Opt::Symlinks => SERVING,
            Opt::NoDegraded | Opt::RebuildMap => INCREMENTAL,
            _ => 0,
        };
        modes & !self.modes & bit(mode) != 0
    }

    /// Whether it was there in 0.1. Those options keep their abbreviations against later ones.
    pub fn is_original_in(&self, mode: Mode) -> bool {
        ORIGINAL_NAMES.split(' ').any(|name| name == self.names[0])
            && !(self.option == Opt::Config && mode == Mode::Create)
    }

    pub fn is_in_every_mode(&self) -> bool {
        self.modes == ALL
    }
}

const fn bit(mode: Mode) -> u32 {
    1 << mode as u32
}

const ASSEMBLE: u32 = bit(Mode::Assemble);
const BUILD: u32 = bit(Mode::Build);
const CREATE: u32 = bit(Mode::Create);
const MANAGE: u32 = bit(Mode::Manage);
const MISC: u32 = bit(Mode::Misc);
const GROW: u32 = bit(Mode::Grow);
const MONITOR: u32 = bit(Mode::Monitor);
const INCREMENTAL: u32 = bit(Mode::Incremental);
const SURVEY: u32 = bit(Mode::Survey);
const INFER: u32 = bit(Mode::Infer);
const COPY_OUT: u32 = bit(Mode::CopyOut);
const COPY_IN: u32 = bit(Mode::CopyIn);
const SCRUB: u32 = bit(Mode::Scrub);
const GET: u32 = bit(Mode::Get);
const SET: u32 = bit(Mode::Set);
const MDSTAT: u32 = bit(Mode::Mdstat);
const BENCH: u32 = bit(Mode::Bench);
const ALL: u32 = u32::MAX;
const NEW: u32 = CREATE | BUILD;
const SERVING: u32 = NEW | ASSEMBLE;
const OFFLINE: u32 = COPY_OUT | COPY_IN | SCRUB;
const MDADM_MODES: u32 = SERVING | MANAGE | MISC | GROW | MONITOR | INCREMENTAL;
/// These take the geometry of an array that has no superblocks.
const BARE: u32 = BUILD | COPY_OUT | SCRUB;

macro_rules! options {
    ($($option:ident $($short:literal)? [$($name:literal),+] $($kind:ident $value:literal)?,
        $modes:expr $(=> $short_modes:expr)?, $help:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Opt {
            $($option,)*
        }

        /// In the order of `Opt`.
        pub const OPTIONS: &[Spec] = &[$(Spec {
            option: Opt::$option,
            short: [$(Some($short),)? None][0],
            names: &[$($name),+],
            value: [$(Value::$kind($value),)? Value::Nothing][0],
            help: $help,
            modes: $modes,
            short_modes: [$($short_modes,)? ALL][0],
        },)*];
    };
}

options! {
    Assemble 'A' ["assemble"], ASSEMBLE, "Start an existing array";
    Build 'B' ["build"], BUILD, "Start an array that has no superblocks";
    Create 'C' ["create"], CREATE, "Make a new array, and start it";
    Manage ["manage"], MANAGE, "Add, fail, replace and remove members";
    Misc ["misc"], MISC, "Report on arrays and members, or stop arrays";
    Grow 'G' ["grow"], GROW, "Change an array's size, shape, level or bitmap";
    Monitor 'F' ["monitor", "follow"], MONITOR, "Watch arrays, and raise alerts";
    Incremental 'I' ["incremental"], INCREMENTAL, "Add a device that has appeared to its array";
    Survey ["survey"], SURVEY, "Show the partitions, arrays and volumes on some disks";
    Infer ["infer"], INFER | COPY_OUT,
        "Work out the geometry of an array that has lost its superblocks";
    CopyOut ["copy-out"] Required "FILE", COPY_OUT, "Copy a stopped array's content to FILE";
    CopyIn ["copy-in"] Required "FILE", COPY_IN, "Copy FILE to the start of a stopped array";
    Scrub ["scrub"], SCRUB, "Check a stopped array's parity or copies";
    Get ["get"], GET, "Show attributes, by md's sysfs names";
    Set ["set"], SET, "Set attributes";
    Mdstat ["mdstat"], MDSTAT, "List the arrays as /proc/mdstat would";
    Bench ["bench"], BENCH, "Measure each parity back end on this CPU";

    Level 'l' ["level"] Required "LEVEL", CREATE | BARE | GROW | INFER,
        "linear, 0, 1, 4, 5, 6, 10, multipath or faulty";
    RaidDevices 'n' ["raid-devices", "raid-disks"] Required "N", CREATE | BARE | GROW | INFER,
        "The number of slots, missing ones included";
    SpareDevices 'x' ["spare-devices", "spare-disks"] Required "N", NEW,
        "The number of spares, which are listed last";
    Chunk 'c' ["chunk", "rounding"] Required "SIZE", CREATE | BARE | GROW | INFER,
        "The chunk size; for linear, the unit that members are rounded down to";
    Layout 'p' ["layout", "parity"] Required "LAYOUT", SERVING | SURVEY | OFFLINE | GROW | INFER,
        "Such as left-symmetric, n2 or read-transient10; for members with superblocks, \
         original or alternate where an uneven RAID0 does not record it";
    Size 'z' ["size"] Required "SIZE", CREATE | BARE | GROW,
        "How much of each member to use, or max";
    ArraySize 'Z' ["array-size"] Required "SIZE", GROW,
        "Hide the array's end until it stops, as a shrink requires; max shows it again";
    DataOffset ["data-offset"] Required "SIZE", CREATE | BARE | INFER,
        "Where the data starts on each member";
    Metadata 'e' ["metadata"] Required "VERSION", CREATE | ASSEMBLE | MISC | OFFLINE | INCREMENTAL,
        "The superblock version: 0.90, 1.0, 1.1 or 1.2";
    Uuid 'u' ["uuid"] Required "UUID", CREATE | ASSEMBLE | OFFLINE, "The array's UUID";
    Name 'N' ["name"] Required "NAME", CREATE | ASSEMBLE | OFFLINE, "The array's name";
    Homehost ["homehost"] Required "HOST", CREATE | ASSEMBLE | MISC | INCREMENTAL,
        "The host in the array's name, in place of this one";
    SuperMinor 'm' ["super-minor"] Required "MINOR", ASSEMBLE | OFFLINE,
        "Use only 0.90 members with this preferred minor; dev takes it from the array's path";
    Bitmap 'b' ["bitmap"] Required "FILE", SERVING | SURVEY | OFFLINE | GROW,
        "The write-intent bitmap: internal, none, or a path with a slash in it";
    BitmapChunk ["bitmap-chunk"] Required "SIZE", NEW | GROW,
        "What each bit of the bitmap stands for";
    WriteBehind ["write-behind"] Optional "N", NEW | GROW,
        "Let N writes (256) lag on write-mostly members; needs a bitmap";
    WriteJournal ["write-journal"] Required "DEVICE", CREATE, "Give a RAID4, 5 or 6 a journal";
    ConsistencyPolicy 'k' ["consistency-policy"] Required "POLICY", CREATE | GROW,
        "resync, bitmap, journal or ppl";
    AssumeClean ["assume-clean"], NEW | GROW, "Skip the resync of new space";
    BackupFile ["backup-file"] Required "FILE", ASSEMBLE | SURVEY | OFFLINE | GROW,
        "Where a reshape keeps the data that it is overwriting";
    Update 'U' ["update"] Required "WHAT", ASSEMBLE,
        "Change the superblocks: uuid, name, homehost, super-minor, summaries, resync, metadata, \
         devicesize, no-bitmap, bbl, no-bbl, force-no-bbl, ppl, no-ppl, layout-original, \
         layout-alternate, layout-unspecified, revert-reshape, byteorder or sparc2.2";
    InvalidBackup ["invalid-backup"], ASSEMBLE,
        "Go on with a reshape whose backup is lost, and list the range at risk";
    FreezeReshape ["freeze-reshape"], ASSEMBLE | INCREMENTAL,
        "Start the array, but hold its reshape until --grow --continue";
    Continue ["continue"], GROW, "Go on with a reshape that is held";
    NoDegraded ["no-degraded"], ASSEMBLE, "Start only with a member in every slot";
    Repair ["repair"], SCRUB, "Mend what is found";
    Volume ["volume"] Required "NAME", ASSEMBLE | COPY_OUT | SCRUB,
        "The array, logical volume or partition that is meant, by its name in --survey";
    Mapfile ["mapfile"] Required "MEMBER=FILE", ASSEMBLE | MISC | SURVEY | COPY_OUT | SCRUB | INFER,
        "ddrescue's mapfile for an image; MEMBER.map and MEMBER.mapfile are used unasked";
    Verify ["verify"], COPY_OUT,
        "Check parity and copies on the way; a RAID6 corrects one wrong member in the copy";
    MapOut ["map-out"] Required "FILE", COPY_OUT,
        "Write what is lost or at risk to FILE, as a ddrescue mapfile";
    Resume ["resume"], COPY_OUT, "Go on with a copy that was cut off";

    Add 'a' ["add"], MANAGE | GROW,
        "Add the devices that follow; former members are re-added if they can be; in Grow, they \
         also make a linear array or a RAID0 larger";
    ReAdd ["re-add"], MANAGE,
        "Return former members to their slots; faulty means all failed ones, and missing \
         searches the configuration's devices";
    AddSpare ["add-spare"], MANAGE, "Add as spares, even former members";
    AddJournal ["add-journal"], MANAGE, "Add as the journal";
    Fail 'f' ["fail", "set-faulty"], MANAGE | INCREMENTAL,
        "Stop using members; detached means those whose path is gone, and set-A one half of a \
         RAID10";
    Remove 'r' ["remove"], MANAGE | INCREMENTAL => MANAGE,
        "Release spares and failed members; failed and detached mean all such";
    Replace ["replace"], MANAGE, "Copy members to spares, and only then fail them";
    With ["with"], MANAGE, "The spares for --replace to use";
    WriteMostly 'W' ["write-mostly"], NEW | MANAGE,
        "Have a RAID1 avoid reading the devices that follow";
    FailFast ["failfast"], CREATE | MANAGE,
        "Store for the devices that follow that Linux is not to retry their errors";
    NoFailFast ["nofailfast"], MANAGE, "Clear that for the devices that follow";

    Query 'Q' ["query"], MISC, "Say whether each path is an array or a member";
    Detail 'D' ["detail"], MISC, "Describe running arrays";
    Examine 'E' ["examine"], MISC, "Show the superblocks of members";
    ExamineBitmap 'X' ["examine-bitmap"], MISC, "Show the bitmap of a member or a bitmap file";
    ExamineBadBlocks ["examine-badblocks"], MISC, "List the bad blocks that members have logged";
    ZeroSuperblock ["zero-superblock"], MISC, "Erase the superblocks of members";
    Dump ["dump"] Required "FOLDER", MISC, "Save the metadata of members as sparse files in FOLDER";
    Restore ["restore"] Required "FOLDER", MISC,
        "Write back what --dump saved; for one member, FOLDER may be the file";
    Stop 'S' ["stop"], MISC | MANAGE, "Stop arrays, and release their members";
    Wait 'W' ["wait"], MISC, "Wait until no sync or reshape is running or pending";
    WaitClean ["wait-clean"], MISC, "Mark arrays clean now";
    Action ["action"] Required "ACTION", MISC, "Set sync_action: check, repair, idle or frozen";
    Run 'R' ["run"], SERVING | MISC | MANAGE | COPY_IN | SCRUB | INCREMENTAL,
        "Start without asking, or with fewer members than last time";
    ReadOnly 'o' ["readonly", "read-only"], SERVING | MISC | MANAGE,
        "Refuse writes, and run no sync";
    ReadWrite 'w' ["readwrite", "read-write"], MISC | MANAGE,
        "Allow writes again; before devices, undo write-mostly";
    Sparc22 ["sparc2.2"], MISC,
        "With --examine, mend what Linux 2.2 wrote on SPARC before showing it";
    Brief 'b' ["brief"], MISC, "Report as lines for mdadm.conf";
    Export 'Y' ["export"], MISC | INCREMENTAL, "Report as KEY=value lines";

    Mail 'm' ["mail"] Required "ADDRESS", MONITOR, "Mail serious alerts, through sendmail";
    Program 'p' ["program", "alert"] Required "PROGRAM", MONITOR,
        "Run it for each alert, with the event, the array and perhaps a device";
    Syslog 'y' ["syslog"], MONITOR, "Send each alert to syslog too";
    Oneshot '1' ["oneshot"], MONITOR, "Look once, and exit";
    Daemonise 'f' ["daemonise", "daemonize"], MONITOR,
        "Go into the background, and print the process id";
    NoSharing ["no-sharing"], MONITOR, "Move no spares within spare groups";
    Delay 'd' ["delay"] Required "SECONDS", MONITOR | NEW | GROW,
        "The time between looks for new arrays (60), or between sweeps of a new bitmap (5)";
    Test 't' ["test"], MISC | MANAGE | MONITOR,
        "With --detail, exit with the array's health; in Manage, exit 2 if nothing changed; \
         in Monitor, send a TestMessage for each array";

    Force 'f' ["force"], SERVING | OFFLINE | MISC | MANAGE | GROW => !MANAGE,
        "Go ahead despite stale members, a dirty degraded array, an odd geometry or connected \
         clients";
    Scan 's' ["scan"], ASSEMBLE | MISC | MONITOR | INCREMENTAL,
        "Take what is not given from the configuration, or from the running arrays";
    Config 'c' ["config"] Required "FILE", CREATE | ASSEMBLE | MISC | MANAGE | MONITOR | INCREMENTAL
        => !(NEW | GROW),
        "The configuration file, or partitions, or none";
    Auto 'a' ["auto"] Optional "KIND", SERVING | INCREMENTAL,
        "Make the folders of the array's path: yes, md, part or no";
    Foreground ["foreground"], SERVING, "Serve from this process, until it is stopped";
    Tcp ["tcp"] Required "[ADDRESS:]PORT", SERVING,
        "Serve on TCP too, on loopback by default; whoever can connect can read and write";
    Attribute ["attribute"] Required "NAME=VALUE", SERVING | INCREMENTAL,
        "Set an attribute before any sync starts";
    Direct ["direct"], SERVING | SURVEY | OFFLINE | INFER, "Bypass the page cache on the members";
    Buffered ["buffered"], SERVING | SURVEY | OFFLINE | INFER,
        "Use the page cache, even on members that are block devices";
    PidFile 'i' ["pid-file"] Required "FILE", SERVING | MONITOR, "Keep the process id in FILE";
    Json ["json"], MISC | SURVEY | COPY_OUT | SCRUB | GET | MDSTAT | BENCH | INFER,
        "Report as JSON";

    Verbose 'v' ["verbose"], ALL, "Say more; twice, more still";
    Quiet 'q' ["quiet"], ALL, "Say only what goes wrong";
    Help 'h' ["help"], ALL, "Show help: on a mode if one is given, or after --config, on that file";
    HelpOptions ["help-options"], ALL, "Explain how the command line is read";
    Version 'V' ["version"], ALL, "Show the version";
    ManPage ["man-page"], ALL, "Print the manual page";
    Completions ["completions"] Required "SHELL", ALL, "Print completions for bash, zsh or fish";

    Symlinks ["symlinks"] Optional "WHETHER", 0, "For the kernel's device nodes; no effect";
    Prefer ["prefer"] Required "FOLDER", 0, "For the kernel's device nodes; no effect";
    Offroot ["offroot"], 0, "For an initramfs; no effect";
    RebuildMap ["rebuild-map"], 0, "For mdadm's map file; no effect";
}

impl Opt {
    pub fn spec(self) -> &'static Spec {
        &OPTIONS[self as usize]
    }
}

impl std::fmt::Display for Opt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "--{}", self.spec().names[0])
    }
}

/// mdadm's options that raidkit knows of and does not have, with the reason.
pub const REFUSED: &[(&[&str], &str)] = &[
    (
        &["auto-detect", "udev-rules", "path"],
        "has no meaning outside the kernel: it is for the md driver and udev",
    ),
    (
        &["detail-platform", "kill-subarray", "update-subarray"],
        "is for DDF and IMSM containers, which are not supported",
    ),
    (
        &["nodes", "home-cluster", "cluster-confirm"],
        "is for clustered arrays, which are not supported",
    ),
    (
        &["increment"],
        "is not supported: a rebuild is reported at each 20%",
    ),
];

const ORIGINAL_NAMES: &str = "assemble build create manage misc grow monitor copy-out copy-in scrub \
    get set mdstat bench level raid-devices spare-devices chunk layout \
    size array-size data-offset metadata uuid name homehost super-minor \
    bitmap bitmap-chunk write-behind write-journal consistency-policy \
    assume-clean backup-file update no-degraded repair add re-add \
    add-spare add-journal fail remove replace with write-mostly query \
    detail examine examine-bitmap examine-badblocks zero-superblock stop \
    wait wait-clean action run readonly readwrite sparc2.2 brief export \
    mail program syslog oneshot daemonise no-sharing delay test force scan \
    config auto foreground tcp attribute direct pid-file json verbose \
    quiet help help-options version man-page completions";
