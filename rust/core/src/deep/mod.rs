//! The rounds of a search: estimate the background, refit the sources, scan for more, until nothing changes.

use crate::background::Detail;
use crate::coverage::Region;
use crate::error::Result;
use crate::fitting::Patch;
use crate::healpix::{pixel_reach, pixel_size, pixel_to_vector, select};
use crate::index::Sky;
use crate::model::Model;
use crate::neighbours::Neighbours;
use crate::scan::{Grid, Scratch, TILE_LEVELS};
use crate::source::{Source, Spectrum};
use crate::sphere::Vector;
use crate::task::Task;
use crate::tuning::{ADMIT_TS, DOMINANT_TS};

mod held;
mod jobs;
mod pieces;
mod seeds;

use jobs::Job;
use seeds::Tier;

/// A peak of the scan is worth a fit at this fraction of the TS that admits a source.
const SEED: f64 = 0.65;
/// The first scan looks this far round a region, as far as a dominant source would raise the background, in radians.
const DOMINANT_MARGIN: f64 = 8.0_f64.to_radians();
/// The model has settled once so few of its sources still move by half a standard deviation, or come or go.
const RESTLESS: f64 = 0.03;
/// From this round on, it has also settled if their number keeps this fraction: peaks of gas only trade places.
const CHURNING: (usize, f64) = (5, 0.75);
/// A source is fitted again once the background has moved it by this fraction of a step that matters.
const DRIFT: f64 = 0.6;
const MAX_ROUNDS: usize = 12;
/// The background is estimated so many times to make way for known sources, before they are fitted.
const FIRST_ESTIMATES: usize = 4;
/// A fit ends with at most so many joint steps. A source that the last one moves by more standard deviations than
/// this has not converged.
const JOINT_STEPS: usize = 8;
const UNCONVERGED: f64 = 1.0;

pub struct Plan {
    /// Where sources are wanted. Those within a margin of it are modelled too.
    pub region: Region,
    /// The depth of the finest grid.
    pub depth: u32,
    /// The faintest source that will be reported.
    pub min_ts: f64,
    /// Whole-field rounds to add once the model has settled, as a check that it has.
    pub extra_rounds: usize,
}

/// The positions where a source came, went or moved.
type Changed = Vec<Vector>;

struct Search<'a> {
    sky: &'a Sky<'a>,
    model: &'a mut Model,
    plan: &'a Plan,
    task: &'a Task,
    admit: f64,
    /// Sources closer than this are fitted one after the other, and a change is rescanned this far.
    range: f64,
    /// If given, only sources near these places are fitted again.
    focus: Option<Neighbours>,
    /// The centres and widths of the extended sources, brightest first, as the present pass found them.
    extended: Vec<(Vector, f64)>,
    /// Where sources have changed since the last fits.
    unsettled: Changed,
    /// Of a search of the whole field; 0 before the first and after the last.
    round: usize,
    patches: Scratch<Patch>,
}

impl Model {
    /// Fit the known sources, find the others, and return the number of rounds that it took.
    pub fn search(&mut self, sky: &Sky, plan: &Plan, task: &Task) -> Result<usize> {
        Search::new(self, sky, plan, task)?.run()
    }

    /// Fit the known sources and the background, and look for no others. A background that was restored is
    /// taken to have been fitted with those sources.
    pub fn fit_known(&mut self, sky: &Sky, task: &Task) -> Result<()> {
        let plan = Plan { region: Region::all_sky(), depth: TILE_LEVELS, min_ts: ADMIT_TS, extra_rounds: 0 };
        let mut search = Search::new(self, sky, &plan, task)?;
        let is_restored = search.model.background.is_estimated();
        search.start()?;
        if !is_restored {
            search.refit(Some(Detail::Fine))?;
            search.measure_errors()?;
            search.refit_all()?;
            for _ in 0..MAX_ROUNDS {
                if search.refit(Some(Detail::Fine))?.is_empty() {
                    break;
                }
            }
        }
        search.converge()
    }

    /// Search again within a degree or so of some places, starting from the model as it stands.
    pub fn search_near(&mut self, sky: &Sky, plan: &Plan, places: &[Vector], task: &Task) -> Result<()> {
        let mut search = Search::new(self, sky, plan, task)?;
        search.focus = Some(Neighbours::among(places)?);
        search.mark_all_due();
        search.add_sources(Some(places), DOMINANT_TS, 1)?;
        search.refit(None)?;
        let added = search.add_sources(Some(places), SEED * search.admit, 0)?;
        let moved = search.refit(Some(Detail::Fine))?;
        search.add_sources(Some(&[added, moved].concat()), SEED * search.admit, 0)?;
        search.refit_all()?;
        search.converge()
    }

    /// A quicker model where the sources that matter are known: the dominant ones, and one at each place that
    /// shows any. With `rescan`, faint neighbours of the places are looked for too.
    pub fn search_at(
        &mut self,
        sky: &Sky,
        plan: &Plan,
        places: &[Vector],
        rescan: bool,
        task: &Task,
    ) -> Result<()> {
        let mut search = Search::new(self, sky, plan, task)?;
        search.start()?;
        search.add_dominant()?;
        let listed = search.model.neighbours()?;
        let is_new = |&&v: &&Vector| listed.within(v, 0.15 * search.range).is_empty();
        let jobs = places.iter().filter(is_new).map(|&v| Job::New(v)).collect();
        search.unsettled = search.work_through(jobs)?;
        search.measure_errors()?;
        if rescan {
            search.refit(None)?;
            search.add_sources(Some(places), SEED * search.admit, 0)?;
            search.refit(Some(Detail::Fine))?;
        }
        search.refit_all()?;
        search.converge()
    }

    /// Sources closer than this, in radians, affect each other's fits.
    pub fn range(&self) -> f64 {
        let radius = self.channels.sharp_radius(self.channels.power_law(Spectrum::TRIAL.index).into_iter());
        radius.clamp(0.7_f64.to_radians(), 4.0_f64.to_radians())
    }
}

/// Whether a step of so many standard deviations matters. A very bright source may go on moving by its tiny errors
/// without mattering to any other.
fn is_restless(source: &Source, sigmas: f64) -> bool {
    sigmas > 0.5_f64.max(0.003 * source.ts.max(0.0).sqrt())
}

impl<'a> Search<'a> {
    fn new(model: &'a mut Model, sky: &'a Sky<'a>, plan: &'a Plan, task: &'a Task) -> Result<Self> {
        model.check(sky)?;
        let (admit, range) = (ADMIT_TS.min(plan.min_ts), model.range());
        Ok(Self {
            sky,
            model,
            plan,
            task,
            admit,
            range,
            focus: None,
            extended: vec![],
            unsettled: vec![],
            round: 0,
            patches: Scratch::default(),
        })
    }

    fn stage(&self, name: &str, fraction: f64) {
        let round = if self.round > 0 { format!("round {}, ", self.round) } else { String::new() };
        self.task.stage(&format!("{round}{name}"), fraction);
    }

    /// A first background, and a first fit of the known sources.
    fn start(&mut self) -> Result<()> {
        self.stage("background", 0.02);
        let (is_restored, model) = (self.model.background.is_estimated(), &mut *self.model);
        if !is_restored {
            model.estimate_background(self.sky, Detail::Broad, self.task)?;
        }
        if model.known.is_empty() || !model.sources.is_empty() {
            return Ok(());
        }
        let source = |&(parameters, known)| {
            Source::unfitted(parameters, model.channels.counts(&parameters), model.channels.bins, Some(known))
        };
        model.sources = model.known.iter().map(source).collect();
        model.sources.sort_by(|a, b| b.photons.total_cmp(&a.photons));
        model.add_all_sources(self.sky, self.task)?;
        for _ in 0..if is_restored { 0 } else { FIRST_ESTIMATES } {
            model.estimate_background(self.sky, Detail::Broad, self.task)?;
        }
        self.refit(None).map(drop)
    }

    /// Find the sources that would distort the background, and fit the two until they agree.
    fn add_dominant(&mut self) -> Result<()> {
        self.add_sources(None, DOMINANT_TS, 1)?;
        for round in 0..MAX_ROUNDS {
            let changed = self.refit(Some(if round == 0 { Detail::Broad } else { Detail::Fine }))?;
            if round > 0 && changed.len() as f64 <= 8.0 * RESTLESS * self.model.sources.len() as f64 {
                break;
            }
        }
        Ok(())
    }

    fn run(&mut self) -> Result<usize> {
        self.start()?;
        self.add_dominant()?;
        self.measure_errors()?;
        self.round = 1;
        let mut changed = self.add_sources(None, SEED * self.admit, 0)?;
        let mut before = f64::INFINITY;
        while self.round < MAX_ROUNDS {
            self.round += 1;
            let moved = self.refit(Some(Detail::Fine))?;
            changed = self.add_sources(Some(&[&changed[..], &moved].concat()), SEED * self.admit, 0)?;
            let restless = (moved.len() + changed.len()) as f64 / self.model.sources.len().max(1) as f64;
            if restless <= RESTLESS || (self.round >= CHURNING.0 && restless > CHURNING.1 * before) {
                break;
            }
            before = restless;
        }
        for _ in 0..self.plan.extra_rounds {
            self.round += 1;
            self.refit_all()?;
            self.add_sources(None, SEED * self.admit, 0)?;
        }
        let rounds = std::mem::take(&mut self.round);
        self.measure_errors()?;
        self.model.sources.iter_mut().for_each(|source| source.ts_extension = None);
        self.refit_all()?;
        self.unsettled.clear();
        self.join_pieces()?;
        self.refit(None)?;
        self.converge()?;
        Ok(rounds)
    }

    fn measure_errors(&mut self) -> Result<()> {
        self.stage("the background's error", 0.01);
        self.model.measure_background_errors(self.sky, self.task)
    }

    fn mark_all_due(&mut self) {
        self.model.sources.iter_mut().for_each(|source| source.surroundings = None);
    }

    fn refit_all(&mut self) -> Result<Changed> {
        self.mark_all_due();
        self.refit(Some(Detail::Fine))
    }

    /// Estimate the background again if a detail is given. Then fit each source whose background or neighbours have
    /// changed, and those all together.
    fn refit(&mut self, detail: Option<Detail>) -> Result<Changed> {
        if let Some(detail) = detail {
            self.stage("background", 0.01);
            self.model.estimate_background(self.sky, detail, self.task)?;
        }
        self.stage("fitting the sources", 0.1);
        self.list_extended();
        let unsettled = Neighbours::among(&std::mem::take(&mut self.unsettled))?;
        let (focus, range, Model { sources, background, .. }) =
            (self.focus.as_ref(), self.range, &mut *self.model);
        let is_due = |source: &Source| {
            let densities = background.by_band(source.parameters.position);
            source.surroundings.as_ref().is_none_or(|then| is_restless(source, then.drift(densities) / DRIFT))
                || is_near(Some(&unsettled), source, range)
        };
        let due: Vec<_> =
            sources.extract_if(.., |source| is_near(focus, source, 1.5 * range) && is_due(source)).collect();
        let refitted = Neighbours::among(&due.iter().map(|one| one.parameters.position).collect::<Vec<_>>())?;
        let mut changed =
            self.work_through(due.into_iter().map(|one| Job::Listed(Box::new(one))).collect())?;
        changed.extend(self.drop_unresolved()?);
        self.stage("fitting them jointly", 0.03);
        let model = &mut *self.model;
        let moves =
            model.fit_jointly(self.sky, |source| is_near(Some(&refitted), source, 0.5 * range), self.task)?;
        let moved = moves.into_iter().filter(|&(k, sigmas)| is_restless(&model.sources[k], sigmas));
        let already = Neighbours::among(&changed)?;
        changed.extend(
            moved
                .map(|(k, _)| model.sources[k].parameters.position)
                .filter(|&v| already.within(v, 0.1 * range).is_empty()),
        );
        self.unsettled.clone_from(&changed);
        Ok(changed)
    }

    /// Take joint steps where sources still move, and mark those that do not stop.
    fn converge(&mut self) -> Result<()> {
        self.stage("last joint steps", 0.9);
        let (mut focus, mut moves) = (self.focus.take(), vec![]);
        for _ in 0..JOINT_STEPS {
            moves = self.model.fit_jointly(
                self.sky,
                |source| is_near(focus.as_ref(), source, 1.5 * self.range),
                self.task,
            )?;
            moves.retain(|&(k, sigmas)| is_restless(&self.model.sources[k], 2.0 * sigmas));
            if moves.is_empty() {
                break;
            }
            focus = Some(Neighbours::among(
                &moves.iter().map(|&(k, _)| self.model.sources[k].parameters.position).collect::<Vec<_>>(),
            )?);
        }
        for (k, sigmas) in moves {
            let source = &mut self.model.sources[k];
            source.is_converged &= !(sigmas > UNCONVERGED && is_restless(source, sigmas));
        }
        Ok(())
    }

    /// Scan everywhere, or only near some places, on grids `coarser` than planned, and fit the peaks.
    fn add_sources(&mut self, near: Option<&[Vector]>, threshold: f64, coarser: u32) -> Result<Changed> {
        let near = near.map(Neighbours::among).transpose()?;
        let margin = if coarser > 0 { (2.0 * self.range).max(DOMINANT_MARGIN) } else { 2.0 * self.range };
        let mut peaks = vec![];
        for tier in Tier::ladder(self.model, self.plan.depth) {
            let depth = (tier.depth - coarser).max(TILE_LEVELS);
            let (grid, size) = (self.grid(depth, near.as_ref(), margin), pixel_size(depth));
            self.stage("scanning", 0.02);
            let map = self.model.scan(self.sky, &tier, &grid, true, self.task)?;
            let found = grid.peaks(&map, 1.0, threshold as f32).into_iter();
            peaks.extend(found.map(|(pixel, ts)| (pixel_to_vector(depth, pixel), ts, size)));
        }
        peaks.sort_by(|a, b| b.1.total_cmp(&a.1));
        // Several grids see one source. A true neighbour that is passed over here shows up in the next scan.
        let tree = Neighbours::among(&peaks.iter().map(|peak| peak.0).collect::<Vec<_>>())?;
        let widest = peaks.iter().map(|peak| peak.2).fold(0.0, f64::max);
        let is_first = |&(k, &(v, _, size)): &(usize, &(Vector, f32, f64))| {
            !tree.within(v, 1.2 * widest).iter().any(|&(j, gap)| j < k && gap < 1.2 * size.max(peaks[j].2))
        };
        self.stage("fitting the peaks", 0.04);
        let jobs = peaks.iter().enumerate().filter(is_first).map(|(_, peak)| Job::New(peak.0)).collect();
        let added = self.work_through(jobs)?;
        self.unsettled.extend(&added);
        Ok(added)
    }

    fn grid(&self, depth: u32, near: Option<&Neighbours>, margin: f64) -> Grid {
        let coverage = &self.model.coverage;
        let Some(near) = near else { return Grid::over(depth, coverage, &self.plan.region, margin) };
        let range = self.range + pixel_reach(depth);
        let wanted = |v: Vector, reach: f64| {
            near.nearest(v, 1).first().is_some_and(|&(_, gap)| gap < range + reach)
                && coverage.clearance(v) > -reach
                && self.plan.region.clearance(v) > -reach - margin
        };
        Grid { depth, tiles: select(depth - TILE_LEVELS, wanted) }
    }
}

/// Whether a source is within a chord of any of some places; always, if there are none.
fn is_near(places: Option<&Neighbours>, source: &Source, chord: f64) -> bool {
    places.is_none_or(|places| !places.within(source.parameters.position, chord).is_empty())
}
