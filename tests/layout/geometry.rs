use raidkit::layout::{Error, Geometry, Layout, Level, Location, Role, Stripe};

const CHUNK: u64 = 12;

fn geometry(level: Level, layout: u32, members: usize) -> Result<Geometry, Error> {
    Geometry::new(level, Layout::from_number(layout), members, CHUNK)
}

fn all_geometries() -> impl Iterator<Item = Geometry> {
    let levels = [Level::Raid0, Level::Raid4, Level::Raid5, Level::Raid6];
    levels.into_iter().flat_map(|level| {
        let layouts = if level.number() < 5 { 0..1 } else { 0..32 };
        layouts.flat_map(move |layout| {
            let widths = (1..=12).chain([32, 255, 256]);
            widths.filter_map(move |members| geometry(level, layout, members).ok())
        })
    })
}

fn all_stripes() -> impl Iterator<Item = (Geometry, Stripe)> {
    all_geometries().flat_map(|geometry| {
        let numbers = (0..=geometry.members() as u64).chain([u64::MAX]);
        numbers.map(move |number| (geometry, geometry.stripe(number)))
    })
}

fn picture(geometry: Geometry, stripes: u64) -> String {
    let row = |number| {
        let roles = (0..geometry.members()).map(|member| geometry.stripe(number).role(member));
        let letters = roles.map(|role| match role {
            Role::Data(index) => index.to_string(),
            parity => format!("{parity:?}"),
        });
        letters.collect::<String>()
    };
    (0..stripes).map(row).collect::<Vec<_>>().join(" ")
}

#[test]
fn every_layout_draws_its_picture() {
    let pictures = [
        (0, 0, "01234 01234 01234"),
        (4, 0, "0123P 0123P 0123P"),
        (4, 2, "0123P 0123P 0123P"),
        (5, 0, "0123P 012P3 01P23"),
        (5, 1, "P0123 0P123 01P23"),
        (5, 2, "0123P 123P0 23P01"),
        (5, 3, "P0123 3P012 23P01"),
        (5, 4, "P0123 P0123 P0123"),
        (5, 5, "0123P 0123P 0123P"),
        (6, 0, "Q012P 012PQ 01PQ2"),
        (6, 1, "PQ012 0PQ12 01PQ2"),
        (6, 2, "Q012P 012PQ 12PQ0"),
        (6, 3, "PQ012 2PQ01 12PQ0"),
        (6, 4, "PQ012 PQ012 PQ012"),
        (6, 5, "012PQ 012PQ 012PQ"),
        (6, 8, "PQ012 0PQ12 01PQ2"),
        (6, 9, "012PQ 01PQ2 0PQ12"),
        (6, 10, "012QP 12QP0 2QP01"),
        (6, 16, "012PQ 01P2Q 0P12Q"),
        (6, 17, "P012Q 0P12Q 01P2Q"),
        (6, 18, "012PQ 12P0Q 2P01Q"),
        (6, 19, "P012Q 2P01Q 12P0Q"),
        (6, 20, "P012Q P012Q P012Q"),
    ];
    for (level, layout, expected) in pictures {
        let geometry = geometry(Level::from_number(level).unwrap(), layout, 5).unwrap();
        assert_eq!(picture(geometry, 3), expected, "{geometry:?}");
    }
}

#[test]
fn each_member_has_exactly_one_role() {
    for (geometry, stripe) in all_stripes() {
        let mut roles = vec![None; geometry.members()];
        let data = (0..geometry.data_members()).map(|i| (stripe.data_member(i), Role::Data(i)));
        let p = stripe.p_member().map(|member| (member, Role::P));
        let q = stripe.q_member().map(|member| (member, Role::Q));
        for (member, role) in data.chain(p).chain(q) {
            assert_eq!(roles[member].replace(role), None, "{geometry:?}");
        }
        for (member, role) in roles.into_iter().enumerate() {
            assert_eq!(Some(stripe.role(member)), role, "{geometry:?}");
        }
    }
}

#[test]
fn the_syndrome_starts_after_q_or_for_ddf_at_the_first_member() {
    for (geometry, stripe) in all_stripes() {
        let members = geometry.members();
        let order: Vec<Role> = match stripe.q_member() {
            None => (0..geometry.data_members()).map(Role::Data).collect(),
            Some(_) if geometry.layout().is_ddf() => (0..members).map(|m| stripe.role(m)).collect(),
            Some(q) => (1..members)
                .map(|step| stripe.role((q + step) % members))
                .filter(|&role| role != Role::P)
                .collect(),
        };
        assert_eq!(stripe.syndrome_width(), order.len(), "{geometry:?}");
        assert!(order.len() <= 255 || stripe.q_member().is_none());
        for index in 0..geometry.data_members() {
            let found = order[stripe.syndrome_index(index)];
            assert_eq!(found, Role::Data(index), "{geometry:?}");
        }
    }
}

#[test]
fn locating_and_back_is_the_identity() {
    for geometry in all_geometries() {
        let offsets = (0..3 * geometry.stripe_data_len()).step_by(5);
        for offset in offsets.chain([1 << 32, 1 << 63, u64::MAX]) {
            let location = geometry.locate(offset);
            assert_eq!(location.offset % CHUNK, offset % CHUNK);
            assert_eq!(location.offset / CHUNK, offset / geometry.stripe_data_len());
            let back = geometry.array_offset(location);
            assert_eq!(back, Some(offset), "{geometry:?}");
        }
    }
}

#[test]
fn only_data_within_reach_has_an_array_offset() {
    let geometry = geometry(Level::Raid6, 5, 5).unwrap();
    for (member, offset) in [(3, 0), (4, 0), (5, 0), (usize::MAX, 0), (0, u64::MAX)] {
        assert_eq!(geometry.array_offset(Location { member, offset }), None);
    }
}

#[test]
fn an_index_out_of_range_never_names_a_real_chunk() {
    for (geometry, stripe) in all_stripes() {
        for index in [geometry.data_members(), usize::MAX] {
            assert_eq!(stripe.data_member(index), usize::MAX);
            assert_eq!(stripe.syndrome_index(index), usize::MAX);
        }
        for member in [geometry.members(), usize::MAX] {
            assert_eq!(stripe.role(member), Role::Data(usize::MAX));
        }
    }
}

#[test]
fn exactly_linuxs_layouts_are_accepted() {
    let accepted = |level| {
        let layouts = (0..300).chain([u32::MAX]);
        Vec::from_iter(layouts.filter(|&layout| geometry(level, layout, 5).is_ok()))
    };
    assert_eq!(accepted(Level::Raid5), [0, 1, 2, 3, 4, 5]);
    let raid6 = [0, 1, 2, 3, 4, 5, 8, 9, 10, 16, 17, 18, 19, 20];
    assert_eq!(accepted(Level::Raid6), raid6);
}

#[test]
fn a_refusal_names_its_cause() {
    let refusals = [
        (0, 0, 0, "raid0 needs 1 to 65280 members, not 0"),
        (4, 0, 1, "raid4 needs 2 to 256 members, not 1"),
        (5, 2, 257, "raid5 needs 2 to 256 members, not 257"),
        (6, 2, 3, "raid6 needs 4 to 256 members, not 3"),
        (6, 10, 256, "raid6 needs 4 to 255 members, not 256"),
        (5, 8, 4, "raid5 has no layout number 8"),
        (1, 0, 2, "raid1 is not one of raid0, raid4, raid5 and raid6"),
    ];
    for (level, layout, members, text) in refusals {
        let error = geometry(Level::from_number(level).unwrap(), layout, members).unwrap_err();
        assert_eq!(error.to_string(), text);
    }
    for chunk in [0, 1 << 62] {
        let result = Geometry::new(Level::Raid5, Layout::LEFT_SYMMETRIC, 4, chunk);
        assert_eq!(result, Err(Error::ChunkSize(chunk)));
    }
}
