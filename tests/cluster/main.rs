//! Tidegate as `deploy/` installs it, on a real control plane with a stand-in node.
//!
//! `docs/development.md` says what the suite needs. Scenarios share the install, so they run in turn.
#![allow(clippy::unwrap_used, reason = "these are tests")]

mod app;
mod availability;
mod cluster;
mod injection;
mod path;
mod scaling;
mod workers;

use std::{
    env,
    path::PathBuf,
    process::ExitCode,
    sync::{Arc, LazyLock},
};

use libtest_mimic::{Arguments, Trial};
use tokio::runtime::Runtime;

use self::cluster::Cluster;

/// Not `KUBECONFIG`, which may name a cluster that someone cares about.
const VARIABLE: &str = "TIDEGATE_KUBECONFIG";

fn main() -> ExitCode {
    let kubeconfig = env::var_os(VARIABLE).map(PathBuf::from);
    let is_skipped = kubeconfig.is_none();
    if is_skipped {
        eprintln!("SKIPPED: the cluster suite needs a kubeconfig in {VARIABLE}");
    }
    let installed = Arc::new(LazyLock::new(move || {
        let runtime = Runtime::new().unwrap();
        (runtime.block_on(Cluster::install(kubeconfig.expect(VARIABLE))), runtime)
    }));
    macro_rules! trials {
        ($($module:ident::$name:ident,)*) => {
            vec![$({
                let installed = installed.clone();
                let name = concat!("cluster::", stringify!($module), "::", stringify!($name));
                let run = move || {
                    let (cluster, runtime) = &**installed;
                    runtime.block_on(async {
                        cluster.reset().await;
                        $module::$name(cluster).await;
                    });
                    Ok(())
                };
                Trial::test(name, run).with_ignored_flag(is_skipped)
            }),*]
        };
    }
    let trials = trials![
        injection::one_label_is_enough_and_a_second_apply_changes_nothing,
        injection::a_hook_of_the_apps_own_runs_after_the_drain,
        injection::an_exec_probe_is_waited_for,
        injection::r37_mistakes_are_refused_and_one_that_slips_through_harms_nobody,
        injection::the_certificate_rotates_without_a_refused_call,
        path::any_host_reaches_a_service_and_the_shared_port_routes_by_name,
        path::the_burst_capacity_decides_the_path_and_no_switch_loses_a_request,
        path::a_service_is_taken_over_and_handed_back_under_load,
        path::opting_out_at_zero_leaves_the_service_working,
        scaling::zero_to_many_to_zero,
        scaling::a_stateful_set_scales_too,
        scaling::a_pod_is_used_before_kubernetes_calls_it_ready,
        scaling::a_failed_start_is_reported_and_fails_requests,
        scaling::r4_a_rollout_under_load,
        scaling::r29_idle_pods_go_and_the_busy_one_stays,
        scaling::r35_competing_writers,
        scaling::two_hundred_services_at_once,
        workers::a_backlog_is_followed_with_the_shipped_role,
        availability::the_link_needs_its_token,
        availability::the_leader_is_killed,
        availability::an_activator_is_killed,
        availability::r5_every_activator_is_replaced_under_load,
        availability::r8_no_request_waits_while_a_slot_is_free,
        availability::r28_the_autoscalers_are_away,
    ];
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    libtest_mimic::run(&arguments, trials).exit_code()
}
