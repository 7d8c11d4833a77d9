use super::*;

/// From one longitude to another, both in metres east.
fn strip(west: f64, east: f64) -> Area {
    let (west, east) = (degrees(west), degrees(east));
    let ring = [[west, -1.0], [east, -1.0], [east, 1.0], [west, 1.0]];
    Area::new(vec![vec![ring.map(Vec::from).into()]]).unwrap()
}

/// Home ends `overlap` metres east of where abroad begins.
fn borders(overlap: f64) -> Borders {
    let areas = [
        ("home".into(), strip(-9e3, overlap)),
        ("abroad".into(), strip(0.0, 9e3)),
    ];
    Borders::of(areas, 50.0, Duration::from_secs(2))
}

/// What fires, and in which second, along a route with one fix a second.
fn triggers(mut borders: Borders, route: &[i32]) -> Vec<String> {
    let journey = Journey::new();
    let fire = |(second, east): (u64, &i32)| {
        let domain = borders.update(Some(&journey.fix(second, f64::from(*east))))?;
        Some(format!("{second} {domain}"))
    };
    (0..).zip(route).filter_map(fire).collect()
}

#[test]
fn the_first_fix_fires_at_once_and_a_crossing_after_the_hysteresis() {
    let route = [-5, 30, 60, 90, 120, 150, -60, -90, -120];
    assert_eq!(
        triggers(borders(0.0), &route),
        ["0 home", "4 abroad", "8 home"]
    );
}

#[test]
fn a_line_along_the_border_does_not_flap() {
    let route = [
        -40, 40, 45, 40, 45, -40, -45, -40, -45, 40, 40, 40, -900, -900, -900,
    ];
    assert_eq!(triggers(borders(0.0), &route), ["0 home"]);
}

#[test]
fn a_stray_fix_is_no_crossing() {
    let route = [-100, 5000, -100, 5000, 5000, -100];
    assert_eq!(triggers(borders(0.0), &route), ["0 home"]);
}

#[test]
fn turning_back_inside_an_overlap_returns_to_the_first_domain() {
    let route = [-500, 200, 200, 200, 200, -200, -200, -200];
    assert_eq!(
        triggers(borders(1000.0), &route),
        ["0 home", "3 abroad", "7 home"]
    );
}

#[test]
fn outside_every_area_nothing_fires() {
    let route = [20_000, 20_000, 5000, 5000, 5000, 20_000, 20_000, 20_000];
    assert_eq!(triggers(borders(0.0), &route), ["4 abroad"]);
}

#[test]
fn neither_a_gap_nor_a_vague_fix_counts_towards_a_crossing() {
    let (journey, mut borders) = (Journey::new(), borders(0.0));
    borders.update(Some(&journey.fix(0, -100.0)));

    assert_eq!(borders.update(Some(&journey.fix(1, 100.0))), None);
    assert_eq!(borders.update(None), None);
    for second in 10..20 {
        let mut fix = journey.fix(second, 100.0);
        fix.measurement.accuracy = (second > 10).then_some(300.0);
        assert_eq!(borders.update(Some(&fix)), None);
    }
}

#[test]
fn geojson_multipolygons_have_holes_and_islands() {
    let area = Area::from_geojson(
        r#"{"type": "FeatureCollection", "features": [{"type": "Feature", "properties": {},
            "geometry": {"type": "MultiPolygon", "coordinates": [
              [[[6,46],[10,46],[10,50],[6,50],[6,46]], [[7,47],[9,47],[9,49],[7,49],[7,47]]],
              [[[7.9,47.9,300],[8.1,47.9,300],[8,48.1,300]]]]}}]}"#,
    )
    .unwrap();
    let depth = |latitude, longitude| area.depth(Position::new(latitude, longitude).unwrap());

    assert!(depth(48.0, 8.0) > 0.0 && depth(47.5, 7.5) < 0.0 && depth(47.0, 5.0) < 0.0);
    // A thousandth of a degree is 111 m northwards, and 74 m eastwards at this latitude.
    assert_eq!(depth(46.001, 8.0).round(), 111.0);
    assert_eq!(depth(48.0, 7.001).round(), -74.0);
}

#[test]
fn what_is_no_area_is_refused_with_its_cause() {
    let polygon = |ring| format!(r#"{{"type": "Polygon", "coordinates": [{ring}]}}"#);
    for (text, cause) in [
        (polygon("[[0,0],[1,1],[2,2]]"), "one line"),
        (
            polygon("[[2600000,1200000],[1,0],[1,1]]"),
            "[longitude, latitude]",
        ),
        (polygon("[[179,0],[-179,0],[179,1]]"), "antimeridian"),
        (polygon(""), "no polygon"),
        (r#"{"type": "LineString"}"#.into(), "LineString"),
    ] {
        let error = Area::from_geojson(&text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn distances_follow_the_great_circle() {
    let at = |latitude, longitude| Position::new(latitude, longitude).unwrap();
    let paris_to_london = at(48.8566, 2.3522).metres_to(at(51.5074, -0.1278));
    assert!((343_000.0..344_000.0).contains(&paris_to_london));
    assert_eq!(
        at(0.0, 179.9995).metres_to(at(0.0, -179.9995)).round(),
        111.0
    );
}
