//! The plot of ATP's round trip under load.

use crate::tools::RoundTrips;

const LEFT: f64 = 80.0;
const RIGHT: f64 = 740.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = 350.0;
/// In milliseconds, on a logarithmic axis.
const GRID: [(f64, &str); 5] = [
    (0.1, "0.1 ms"),
    (1.0, "1 ms"),
    (10.0, "10 ms"),
    (100.0, "100 ms"),
    (1000.0, "1 s"),
];
const LOWEST: f64 = 0.03;
const HIGHEST: f64 = 3000.0;

pub fn svg(scheduled: &RoundTrips, unscheduled: &RoundTrips, seconds: u32) -> String {
    let x = |second: f64| LEFT + (RIGHT - LEFT) * second / f64::from(seconds);
    let mut parts = vec![text(
        (LEFT, 26.0),
        r#"font-size="16" font-weight="bold""#,
        "ATP round trip while TCMS saturates a 5 Mbit/s uplink",
    )];
    for (time, label) in GRID {
        let y = y(time);
        parts.push(format!(
            r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##
        ));
        parts.push(text((LEFT - 8.0, y + 4.0), r#"text-anchor="end""#, label));
    }
    parts.push(format!(
        r##"<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" stroke="#888" fill="none"/>"##
    ));
    for second in 0..=seconds {
        let at = (x(second.into()), BOTTOM + 20.0);
        parts.push(text(at, r#"text-anchor="middle""#, &format!("{second} s")));
    }
    for (trips, name, colour, left) in [
        (scheduled, "With uplink-rate", "#0072b2", LEFT),
        (
            unscheduled,
            "Without",
            "#d55e00",
            f64::midpoint(LEFT, RIGHT),
        ),
    ] {
        let dots = (trips.times.iter())
            .map(|(second, took)| format!("M{:.1} {:.1}h0", x(*second), y(*took)));
        parts.push(format!(
            r#"<path stroke="{colour}" stroke-width="3" stroke-linecap="round" d="{}"/>"#,
            String::from_iter(dots)
        ));
        let p99 = trips.milliseconds().percentile(99);
        let legend = format!("● {name}: p99 {p99:.1} ms");
        parts.push(text((left, 52.0), &format!(r#"fill="{colour}""#), &legend));
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 770 385" font-family="sans-serif" font-size="13">
<rect width="770" height="385" fill="white"/>
{}
</svg>
"#,
        parts.join("\n")
    )
}

fn y(milliseconds: f64) -> f64 {
    let height = (milliseconds.clamp(LOWEST, HIGHEST) / LOWEST).log(HIGHEST / LOWEST);
    BOTTOM - (BOTTOM - TOP) * height
}

fn text((x, y): (f64, f64), style: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{words}</text>"#)
}
