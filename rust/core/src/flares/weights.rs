//! Each photon's probability of coming from a source.

use rayon::prelude::*;

use super::Observation;
use super::pool::Parts;
use crate::error::{Result, require};
use crate::index::Sky;
use crate::model::Model;
use crate::source::Footprint;
use crate::task::Task;

/// For each of the model's last `count` sources, the rows within its reach and their probabilities.
pub fn weights(sky: &Sky, model: &Model, count: usize, task: &Task) -> Result<Vec<(Vec<u32>, Vec<f32>)>> {
    model.check(sky)?;
    require(count <= model.sources.len(), "the model has fewer sources")?;
    let observation = Observation { sky, model, times: &[] };
    let of = |source: &Footprint| {
        let (mut rows, mut weights) = (vec![], vec![]);
        Parts::default().visit(&observation, source.ball(), Some(source), |part, _| {
            rows.extend(part.iter().map(|photon| photon.row));
            weights.extend(part.iter().map(|photon| (photon.own / photon.density).min(1.0)));
        });
        task.step().map(|()| (rows, weights))
    };
    task.begin(count);
    model.sources[model.sources.len() - count..].par_iter().map(|source| of(&source.footprint)).collect()
}
