//! Positions and polygons. Edges are straight in longitude and latitude, as in RFC 7946 3.1.1.

use std::{fmt, sync::Arc};

use serde::Deserialize;

/// One degree of a great circle on the mean Earth sphere.
const METRES_PER_DEGREE: f64 = 111_195.0;

/// Degrees in WGS 84.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

/// One or more polygons, which may have holes.
#[derive(Clone, PartialEq)]
pub struct Area(Arc<[Polygon]>);

#[derive(Debug, thiserror::Error)]
pub enum InvalidArea {
    #[error("it is not GeoJSON made of polygons: {0}")]
    NotGeoJson(#[from] serde_json::Error),
    #[error("{0:?} is not [longitude, latitude] in degrees")]
    Point(Vec<f64>),
    #[error("a ring needs three points that are not on one line")]
    FlatRing,
    #[error("an edge spans more than 180 degrees; cut the polygon at the antimeridian")]
    Antimeridian,
    #[error("it has no polygon")]
    Empty,
}

impl Position {
    /// `None` for a place that is not on Earth.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self {
            latitude,
            longitude,
        })
    }

    /// Along the great circle.
    pub fn metres_to(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let sum = haversine(other.latitude - self.latitude)
            + narrowing * haversine(other.longitude - self.longitude);
        (2.0 * sum.sqrt().min(1.0).asin()).to_degrees() * METRES_PER_DEGREE
    }
}

impl Area {
    /// Polygons, each an outer ring and then its holes, each a list of `[longitude, latitude]`.
    /// A ring need not repeat its first point.
    pub fn new(polygons: Vec<Vec<Vec<Vec<f64>>>>) -> Result<Self, InvalidArea> {
        if polygons.is_empty() || polygons.iter().any(Vec::is_empty) {
            return Err(InvalidArea::Empty);
        }
        let polygon = |rings: Vec<_>| rings.into_iter().map(Ring::new).collect();
        let polygons: Result<_, _> = polygons.into_iter().map(polygon).collect();
        polygons.map(Self)
    }

    pub fn from_geojson(text: &str) -> Result<Self, InvalidArea> {
        Self::new(serde_json::from_str::<GeoJson>(text)?.polygons())
    }

    /// Metres to the nearest edge: positive inside, negative outside.
    pub fn depth(&self, position: Position) -> f64 {
        let depths = self.0.iter().map(|polygon| {
            let rings = polygon.iter().enumerate();
            rings
                .map(|(index, ring)| match index {
                    0 => ring.depth(position),
                    _ => -ring.depth(position),
                })
                .fold(f64::INFINITY, f64::min)
        });
        depths.fold(f64::NEG_INFINITY, f64::max)
    }
}

impl fmt::Debug for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Area({} polygons)", self.0.len())
    }
}

/// The outer ring, then the holes.
type Polygon = Vec<Ring>;

#[derive(Clone, PartialEq)]
struct Ring(Vec<Position>);

/// Metres east and north of some origin.
type Offset = (f64, f64);

impl Ring {
    fn new(points: Vec<Vec<f64>>) -> Result<Self, InvalidArea> {
        let position = |point: Vec<f64>| {
            let position = match point[..] {
                [longitude, latitude] | [longitude, latitude, _] => {
                    Position::new(latitude, longitude)
                }
                _ => None,
            };
            position.ok_or(InvalidArea::Point(point))
        };
        let ring = Self(points.into_iter().map(position).collect::<Result<_, _>>()?);
        let origin = *ring.0.first().ok_or(InvalidArea::FlatRing)?;
        let spans_a_triangle = |(a, b): (Offset, Offset)| (a.0 * b.1 - a.1 * b.0).abs() > 1.0;
        if !ring.edges_around(origin).any(spans_a_triangle) {
            return Err(InvalidArea::FlatRing);
        }
        let wraps = |(a, b): (&Position, &Position)| (a.longitude - b.longitude).abs() > 180.0;
        if ring.edges().any(wraps) {
            return Err(InvalidArea::Antimeridian);
        }
        Ok(ring)
    }

    fn depth(&self, position: Position) -> f64 {
        let mut inside = false;
        let mut nearest_squared = f64::INFINITY;
        for (a, b) in self.edges_around(position) {
            let along = (b.0 - a.0, b.1 - a.1);
            let straddles = (a.1 > 0.0) != (b.1 > 0.0);
            inside ^= straddles && a.0 - a.1 * along.0 / along.1 > 0.0;

            let length_squared = (along.0.powi(2) + along.1.powi(2)).max(f64::MIN_POSITIVE);
            let share = (-(a.0 * along.0 + a.1 * along.1) / length_squared).clamp(0.0, 1.0);
            let closest = (a.0 + share * along.0, a.1 + share * along.1);
            nearest_squared = nearest_squared.min(closest.0.powi(2) + closest.1.powi(2));
        }
        nearest_squared.sqrt() * if inside { 1.0 } else { -1.0 }
    }

    fn edges(&self) -> impl Iterator<Item = (&Position, &Position)> {
        self.0.iter().zip(self.0.iter().cycle().skip(1))
    }

    /// The edges on a flat map that is true to scale at `origin`, which is where distances count.
    fn edges_around(&self, origin: Position) -> impl Iterator<Item = (Offset, Offset)> {
        let narrowing = origin.latitude.to_radians().cos();
        let offset = move |point: &Position| {
            let east = (point.longitude - origin.longitude) * narrowing;
            let north = point.latitude - origin.latitude;
            (east * METRES_PER_DEGREE, north * METRES_PER_DEGREE)
        };
        self.edges().map(move |(a, b)| (offset(a), offset(b)))
    }
}

#[derive(Deserialize)]
#[serde(tag = "type")]
enum GeoJson {
    Polygon {
        coordinates: Vec<Vec<Vec<f64>>>,
    },
    MultiPolygon {
        coordinates: Vec<Vec<Vec<Vec<f64>>>>,
    },
    Feature {
        geometry: Option<Box<GeoJson>>,
    },
    FeatureCollection {
        features: Vec<GeoJson>,
    },
    GeometryCollection {
        geometries: Vec<GeoJson>,
    },
}

impl GeoJson {
    fn polygons(self) -> Vec<Vec<Vec<Vec<f64>>>> {
        match self {
            Self::Polygon { coordinates } => vec![coordinates],
            Self::MultiPolygon { coordinates } => coordinates,
            Self::Feature { geometry } => geometry.map(|it| it.polygons()).unwrap_or_default(),
            Self::FeatureCollection { features: parts }
            | Self::GeometryCollection { geometries: parts } => {
                parts.into_iter().flat_map(Self::polygons).collect()
            }
        }
    }
}
