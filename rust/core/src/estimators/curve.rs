//! An amplitude's log-likelihood where each value costs a fit, so that it is known only at a few nodes.
//!
//! In u = √a a Poisson likelihood is nearly a Gaussian, and between nodes it is taken as a cubic.

/// An upper limit holds this fraction of the likelihood's integral over positive amplitudes.
const CONFIDENCE: f64 = 0.95;
/// Nodes lie closely until the log-likelihood has fallen so far. Integrals end there too.
const TAIL_DROP: f64 = 8.0;
/// Their spacing there, in standard deviations, and its growth from one node to the next beyond.
const SPACING: f64 = 0.8;
const GROWTH: f64 = 1.8;
/// The last node before zero lies below this fraction of the best u.
const LOWEST: f64 = 0.1;
const MOST_NODES: usize = 80;
const INTEGRAL_STEPS: u16 = 400;

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub amplitude: f64,
    pub log_l: f64,
    pub slope: f64,
    /// Minus the second derivative.
    pub curvature: f64,
}

pub struct Curve {
    /// By rising amplitude, from 0.
    nodes: Vec<Node>,
    pub best: Node,
}

impl Curve {
    /// Add nodes on both sides of the best one: down to 0, and up to `reach` or the end of the tail, whichever is
    /// further. `side` makes the function that evaluates one side, outwards.
    pub fn trace<F: FnMut(f64) -> Node>(best: Node, reach: f64, side: impl Fn() -> F) -> Self {
        let fall = (-best.slope).max(0.0);
        let error = (fall + (fall * fall + best.curvature).sqrt()).max(1e-30).recip();
        let top = best.amplitude.sqrt();
        let first = SPACING * ((best.amplitude + error).sqrt() - top);
        let is_tail = |node: &Node| node.log_l < best.log_l - TAIL_DROP;
        let (mut nodes, mut evaluate, mut u, mut step) = (vec![best], side(), top, first);
        while u > 0.0 {
            u = if u < LOWEST * top || nodes.len() > MOST_NODES { 0.0 } else { (u - step).max(0.55 * u) };
            nodes.insert(0, evaluate(u * u));
            step *= if is_tail(&nodes[0]) { GROWTH } else { 1.0 };
        }
        (evaluate, u, step) = (side(), top, first);
        for taken in 0..MOST_NODES {
            u += step;
            let node = evaluate(u * u);
            nodes.push(node);
            if is_tail(&node) && node.amplitude > reach {
                break;
            }
            step = if is_tail(&node) || taken > 8 { (GROWTH * step).min(u) } else { step };
        }
        Self { nodes, best }
    }

    /// The fall from the maximum. Beyond the last node it goes on as a straight line.
    pub fn drop_at(&self, amplitude: f64) -> f64 {
        let next = self.nodes.partition_point(|node| node.amplitude <= amplitude).max(1);
        let a = &self.nodes[next - 1];
        let Some(b) = self.nodes.get(next) else {
            return self.best.log_l - a.log_l - a.slope * (amplitude - a.amplitude);
        };
        let [from, to] = [a, b].map(|node| node.amplitude.sqrt());
        let (width, rise) = (to - from, b.log_l - a.log_l);
        let t = (amplitude.sqrt() - from) / width;
        let bow = (1.0 - t) * (2.0 * from * width * a.slope - rise) - t * (2.0 * to * width * b.slope - rise);
        let log_l = a.log_l + t * rise + t * (1.0 - t) * bow;
        (self.best.log_l - log_l.clamp(a.log_l.min(b.log_l), a.log_l.max(b.log_l))).max(0.0)
    }

    /// The amplitudes below and above the best at which the log-likelihood has fallen so far; 0 if it does not.
    pub fn interval(&self, drop: f64) -> [f64; 2] {
        [0.0, self.nodes[self.nodes.len() - 1].amplitude].map(|mut outer| {
            let mut inner = self.best.amplitude;
            for _ in 0..60 {
                let middle = (inner + outer) / 2.0;
                *(if self.drop_at(middle) < drop { &mut inner } else { &mut outer }) = middle;
            }
            outer
        })
    }

    /// As [`crate::likelihood::AmplitudeProfile::upper_limit`].
    pub fn upper_limit(&self) -> f64 {
        let [low, high] = self.interval(TAIL_DROP);
        let width = (high - low) / f64::from(INTEGRAL_STEPS);
        let height = |k: u16| (-self.drop_at(low + (f64::from(k) + 0.5) * width)).exp();
        let heights: Vec<f64> = (0..INTEGRAL_STEPS).map(height).collect();
        let mut left = CONFIDENCE * heights.iter().sum::<f64>();
        let part = |height: &f64| {
            let taken = (left / height).clamp(0.0, 1.0);
            left -= height;
            taken
        };
        low + width * heights.iter().map(part).sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// So many photons over a background of 1e-9.
    fn poisson(seen: f64) -> Curve {
        let node = move |amplitude: f64| {
            let mean = amplitude + 1e-9;
            let (log_l, slope) = (seen * mean.ln() - amplitude, seen / mean - 1.0);
            Node { amplitude, log_l, slope, curvature: seen / (mean * mean) }
        };
        Curve::trace(node(seen), 0.0, || node)
    }

    #[test]
    fn limits_and_errors_are_those_of_poisson_statistics() {
        for (seen, limit) in [(0.0, 2.996), (1.0, 4.744), (10.0, 16.96), (1e4, 10_166.0)] {
            assert!((poisson(seen).upper_limit() / limit - 1.0).abs() < 0.004, "{seen}");
        }
        let [low, high] = poisson(1.0).interval(0.5);
        assert!((low - 0.3017).abs() < 0.003 && (high - 2.358).abs() < 0.01, "{low} {high}");
        assert_eq!(poisson(0.0).interval(0.5)[0], 0.0);
    }
}
