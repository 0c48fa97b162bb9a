//! Unit vectors and the plane tangent to one.

pub type Vector = [f64; 3];

pub fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

pub fn difference(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

pub fn normalised(v: Vector) -> Vector {
    let length = dot(v, v).sqrt();
    v.map(|x| x / length)
}

pub fn chord(a: Vector, b: Vector) -> f64 {
    let d = difference(a, b);
    dot(d, d).sqrt()
}

pub fn degrees_to_chord(degrees: f64) -> f64 {
    2.0 * (degrees.min(180.0).to_radians() / 2.0).sin()
}

pub fn chord_to_degrees(chord: f64) -> f64 {
    2.0 * (chord / 2.0).min(1.0).asin().to_degrees()
}

/// From degrees.
pub fn lonlat_to_vector(lon: f64, lat: f64) -> Vector {
    let (sin_lon, cos_lon) = lon.to_radians().sin_cos();
    let (sin_lat, cos_lat) = lat.to_radians().sin_cos();
    [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
}

/// In degrees, with the longitude from 0 to 360.
pub fn vector_to_lonlat(v: Vector) -> (f64, f64) {
    (v[1].atan2(v[0]).to_degrees().rem_euclid(360.0), v[2].atan2(v[0].hypot(v[1])).to_degrees())
}

/// The directions east and north at a point.
#[derive(Clone, Copy)]
pub struct Tangent {
    pub centre: Vector,
    pub east: Vector,
    pub north: Vector,
}

impl Tangent {
    pub fn at(centre: Vector) -> Self {
        let [x, y, z] = centre;
        let across = x.hypot(y);
        let (cos, sin) = if across > 0.0 { (x / across, y / across) } else { (1.0, 0.0) };
        Self { centre, east: [-sin, cos, 0.0], north: [-z * cos, -z * sin, across] }
    }

    /// The point a small step (in radians) from the centre.
    pub fn moved(&self, east: f64, north: f64) -> Vector {
        normalised(std::array::from_fn(|k| self.centre[k] + east * self.east[k] + north * self.north[k]))
    }

    /// The inverse of [`Self::moved`], for small steps.
    pub fn project(&self, v: Vector) -> [f64; 2] {
        [dot(v, self.east), dot(v, self.north)]
    }

    /// East and north in the equal-area projection, in which the distance from the centre is the chord.
    pub fn equal_area(&self, v: Vector) -> [f64; 2] {
        let stretch = (2.0 / (1.0 + dot(v, self.centre)).max(1e-6)).sqrt();
        self.project(v).map(|offset| stretch * offset)
    }

    /// The inverse of [`Self::equal_area`].
    pub fn at_equal_area(&self, east: f64, north: f64) -> Vector {
        let r2 = (east * east + north * north).min(4.0);
        let (along, across) = (1.0 - r2 / 2.0, (1.0 - r2 / 4.0).sqrt());
        std::array::from_fn(|k| {
            along * self.centre[k] + across * (east * self.east[k] + north * self.north[k])
        })
    }
}
