//! Points that tile one extended source. Each looks like a point beside the others, so they are tested together.

use rayon::prelude::*;

use super::Search;
use crate::error::Result;
use crate::fitting::Patch;
use crate::source::{Shape, Source};
use crate::tuning::{BRIGHT_TS, PIECE_GAP};

/// Larger groups are crowds.
const MOST_PIECES: usize = 6;

impl Search<'_> {
    /// The numbers of the found points that are linked by small gaps, in groups of two or more.
    fn groups(&self) -> Result<Vec<Vec<usize>>> {
        let (tree, sources) = (self.model.neighbours()?, &self.model.sources);
        let may_be_piece = |source: &Source| {
            source.known.is_none() && source.parameters.shape == Shape::Point && source.ts < BRIGHT_TS
        };
        let (mut is_free, mut groups): (Vec<bool>, _) = (sources.iter().map(may_be_piece).collect(), vec![]);
        for first in 0..sources.len() {
            let (mut group, mut next) =
                (Vec::from_iter(std::mem::take(&mut is_free[first]).then_some(first)), 0);
            while let Some(&member) = group.get(next) {
                let near = tree.within(sources[member].parameters.position, PIECE_GAP).into_iter();
                group.extend(near.map(|(k, _)| k).filter(|&k| std::mem::take(&mut is_free[k])));
                next += 1;
            }
            groups.extend((2..=MOST_PIECES).contains(&group.len()).then_some(group));
        }
        Ok(groups)
    }

    /// Replace each group that one Gaussian describes as well.
    pub(super) fn join_pieces(&mut self) -> Result<()> {
        let (groups, model) = (self.groups()?, &*self.model);
        let joined = |group: &Vec<usize>| {
            self.task.check()?;
            let pieces: Vec<&Source> = group.iter().map(|&k| &model.sources[k]).collect();
            Ok(Patch::default().joined(self.sky, model, &pieces))
        };
        let wholes: Vec<Option<Source>> =
            groups.par_iter().with_max_len(1).map(joined).collect::<Result<_>>()?;
        let (mut sources, mut changes): (Vec<_>, _) =
            (self.model.sources.drain(..).map(Some).collect(), vec![]);
        for (group, whole) in groups.iter().zip(wholes).filter_map(|(group, whole)| Some((group, whole?))) {
            changes.extend(group.iter().map(|&k| [sources[k].take().map(|piece| piece.footprint), None]));
            changes.push([None, Some(whole.footprint.clone())]);
            self.unsettled.push(whole.parameters.position);
            sources[group[0]] = Some(whole);
        }
        self.model.sources = sources.into_iter().flatten().collect();
        self.model.apply(self.sky, &changes, self.task)
    }
}
