//! The routes of each linked autoscaler, and whose are in force.

use std::collections::{BTreeMap, HashMap};

use tidegate_proto::link::{Route, Routes, ServiceName, Splits, Standing};

pub(super) type LinkId = u64;

#[derive(Default)]
pub(crate) struct Sources {
    linked: BTreeMap<LinkId, Source>,
    pub(super) followed: Option<LinkId>,
}

#[derive(Default)]
struct Source {
    routes: HashMap<ServiceName, Route>,
    standing: Standing,
    splits: Option<Splits>,
}

impl Sources {
    /// Takes an update from `link`, and returns what it changes of the routes in force.
    pub(super) fn receive(&mut self, link: LinkId, update: Routes) -> Option<Routes> {
        let source = self.linked.entry(link).or_default();
        if update.complete {
            source.routes.clear();
        }
        if update.complete || update.splits.is_some() {
            source.splits.clone_from(&update.splits);
        }
        update.removed.iter().for_each(|name| drop(source.routes.remove(name)));
        let named = update.routes.iter().filter_map(|it| Some((it.service.clone()?, it.clone())));
        source.routes.extend(named);
        let mut takes_over = false;
        if let Some(standing) = &update.standing {
            // An autoscaler that was cut off may not have heard yet that it is out of office.
            takes_over = !standing.standby && (update.complete || source.standing.standby);
            source.standing = standing.clone();
        }
        match self.followed {
            Some(followed) if followed == link => Some(update),
            Some(_) if !takes_over => None,
            _ => self.follow(link),
        }
    }

    /// Returns the routes of another autoscaler, if they now come into force.
    pub(super) fn forget(&mut self, link: LinkId) -> Option<Routes> {
        self.linked.remove(&link);
        self.followed.take_if(|followed| *followed == link)?;
        let (next, _) = self.linked.iter().min_by_key(|(_, source)| source.standing.standby)?;
        self.follow(*next)
    }

    pub(super) fn count(&self) -> usize {
        self.linked.len()
    }

    fn follow(&mut self, link: LinkId) -> Option<Routes> {
        let Source { routes, standing, splits } = self.linked.get(&link)?;
        self.followed = Some(link);
        let (routes, standing) = (routes.values().cloned().collect(), Some(standing.clone()));
        Some(Routes {
            complete: true,
            routes,
            standing,
            splits: splits.clone(),
            ..Routes::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn update(complete: bool, standby: Option<bool>, services: &[&str]) -> Routes {
        let route =
            |name: &&str| Route { service: Some(ServiceName::local(*name)), ..Route::default() };
        let standing = standby.map(|standby| Standing { standby, ..Standing::default() });
        let routes = services.iter().map(route).collect();
        Routes { complete, standing, routes, ..Routes::default() }
    }

    fn names(routes: Option<Routes>) -> Option<String> {
        let mut names: Vec<_> =
            routes?.routes.into_iter().map(|route| route.service.unwrap().name).collect();
        names.sort();
        Some(names.concat())
    }

    #[test]
    fn follows_the_latest_leader_and_any_autoscaler_without_one() {
        let mut sources = Sources::default();
        let mut receive = |link, update| names(sources.receive(link, update));
        assert_eq!(receive(1, update(true, Some(true), &["a"])).unwrap(), "a");
        assert_eq!(receive(2, update(true, Some(false), &["b"])).unwrap(), "b");
        assert_eq!(receive(1, update(false, None, &["c"])), None);
        assert_eq!(receive(2, update(false, None, &["d"])).unwrap(), "d");
        assert_eq!(receive(1, update(false, Some(false), &[])).unwrap(), "ac");
        assert_eq!(receive(2, update(false, Some(false), &["e"])), None);
        assert_eq!(names(sources.forget(1)).unwrap(), "bde");
        assert_eq!((names(sources.forget(2)), sources.followed), (None, None));
    }
}
