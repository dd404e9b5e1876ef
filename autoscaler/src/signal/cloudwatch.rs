//! The requests per minute of an AWS load balancer.

use std::{sync::Arc, time::Duration, time::SystemTime};

use anyhow::Context;
use async_trait::async_trait;
use humantime::format_rfc3339_seconds;
use tidegate_policy::signal::Kind;

use super::{Report, Source, number};
use crate::{
    config::{Fault, Fields},
    connector::{
        aws::{Aws, Call},
        http::{element, escape},
    },
};

struct CloudWatch {
    aws: Aws,
    balancer: String,
}

pub(super) fn parse(fields: &mut Fields<'_>) -> Result<Arc<dyn Source>, Fault> {
    fields.shorthand("load-balancer");
    fields.allow(&[&["load-balancer"], Aws::KEYS].concat())?;
    let (mut aws, given) = (Aws::parse(fields)?, fields.required("load-balancer")?);
    let in_arn = given.strip_prefix("arn:").and_then(|arn| arn.split(':').nth(2));
    aws.region = aws.region.or(in_arn.map(str::to_owned));
    let balancer = given.split_once(":loadbalancer/").map_or(&*given, |(_, name)| name).to_owned();
    Ok(Arc::new(CloudWatch { aws, balancer }))
}

#[async_trait]
impl Source for CloudWatch {
    async fn read(&self) -> anyhow::Result<Report> {
        let (namespace, dimension) = match self.balancer.starts_with("app/") {
            true => ("AWS/ApplicationELB", "LoadBalancer"),
            false => ("AWS/ELB", "LoadBalancerName"),
        };
        let now = SystemTime::now();
        let [start, end] =
            [now - Duration::from_mins(5), now].map(|it| format_rfc3339_seconds(it).to_string());
        let form = [
            ("Action", "GetMetricStatistics"),
            ("Version", "2010-08-01"),
            ("Namespace", namespace),
            ("MetricName", "RequestCount"),
            ("Dimensions.member.1.Name", dimension),
            ("Dimensions.member.1.Value", &self.balancer),
            ("StartTime", &start),
            ("EndTime", &end),
            ("Period", "60"),
            ("Statistics.member.1", "Sum"),
        ];
        let body = form.map(|(name, value)| format!("{name}={}", escape(value))).join("&");
        let headers = &[("content-type", "application/x-www-form-urlencoded")];
        let reply = self
            .aws
            .call(Call { service: ("monitoring", "CLOUDWATCH"), origin: None, headers, body })
            .await?;

        let xml = reply.xml()?;
        let result =
            xml.descendants().find(|it| it.tag_name().name() == "GetMetricStatisticsResult");
        let points = result
            .context("the reply has no statistics")?
            .descendants()
            .filter(|it| it.tag_name().name() == "member");
        let points = points.map(|it| {
            element(it, "Timestamp").zip(element(it, "Sum")).context("a datapoint has no Sum")
        });
        let mut points = points.collect::<anyhow::Result<Vec<_>>>()?;
        points.sort_unstable();

        let caveat = points
            .is_empty()
            .then(|| "there are no datapoints, as for an idle balancer or a wrong name".into());
        let mut report = Report { caveat, ..Report::default() };
        points.into_iter().try_for_each(|(_, sum)| number(sum).map(|sum| report.add(sum)))?;
        Ok(report)
    }

    fn kind(&self) -> Kind {
        Kind::PerMinute
    }
}
