groups:
  - name: tidegate
    rules:
      - alert: TidegateRefusesRequests
        expr: |
          sum by (service) (rate(tidegate_activator_requests_total{code=~"5..", error!~"none|starting"}[5m]))
            / sum by (service) (rate(tidegate_activator_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Tidegate itself fails over 1% of the requests for {{ $labels.service }}.
      - alert: TidegateHasNoAutoscaler
        expr: tidegate_activator_links == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An activator has no link, so services at zero cannot wake.
      - alert: TidegateServiceIsFailing
        expr: max by (service) (tidegate_service_failing) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} has a fault, which `tidegate status` names."
      - alert: TidegateSignalIsDown
        expr: min by (service, signal) (tidegate_signal_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.signal }} cannot be read, so {{ $labels.service }} does not shrink."
      - alert: TidegateQueueIsSlow
        expr: |
          histogram_quantile(0.95, sum by (service, le) (rate(tidegate_activator_queue_seconds_bucket[5m]))) > 1
            and on (service) min by (service) (min_over_time(tidegate_service_ready_replicas[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Requests wait for {{ $labels.service }} though it is running. Is max-scale too low?
      - alert: TidegateSplitIsFailing
        expr: |
          sum by (split) (rate(tidegate_split_requests_total{code=~"5..", error!="starting"}[5m]))
            / sum by (split) (rate(tidegate_split_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of the attempts in {{ $labels.split }} fail, and no shift has mended that.
      - alert: TidegateBackendIsReduced
        expr: tidegate_split_weight < tidegate_split_resting_weight / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} has under half of its share of {{ $labels.split }}."
      - alert: TidegateFileIsRefused
        expr: tidegate_config_valid == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The file on disk is refused, so the next restart would fail.
