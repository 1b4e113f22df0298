# Example Prometheus alert rules for a fleet of flickerd sites.
# docs/operation.md#metrics lists the metrics.
# They expect a scrape job named "flickerd".
groups:
  - name: flickerd
    rules:
      - alert: FlickerdDown
        expr: up{job="flickerd"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Check the link and `systemctl status flickerd`."

      - alert: FlickerdNotMeasuring
        expr: flickerd_state{state="measuring"} == 0 or flickerd_status_age_seconds > 60
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}/{{ $labels.point }} is not measuring normally. `flickerd watch` says why."

      - alert: FlickerdNoIntervals
        expr: flickerd_interval_age_seconds > 1500
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}/{{ $labels.point }} has given no 10-minute result for 25 minutes."

      - alert: FlickerdResultsOnlyInMemory
        expr: max without (point) (flickerd_status_counter{name="store_backlog"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }} cannot write its store. Mend the disk before any restart."

      - alert: FlickerdFallingBehind
        expr: flickerd_backlog_seconds > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} is not keeping up with its card."

      - alert: FlickerdStatusWarning
        expr: flickerd_warnings > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}/{{ $labels.point }} warns of its wiring, clock or store. `flickerd watch` shows it."

      - alert: FlickerdClockNotSynchronised
        expr: max without (point) (flickerd_clock_synchronised) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The clock at {{ $labels.site }} is not synchronised, so intervals may be off UTC."

      - alert: FlickerdLosingSamples
        expr: sum without (kind) (increase(flickerd_events_total{kind=~"gap|missed_samples"}[1h])) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}/{{ $labels.point }} keeps losing samples. Check the USB link."

      # Limits apply to weekly percentiles: this is an early sign, and `flickerd report` is the verdict.
      # For an allocation it goes by the estimate. The quantities emission_low and emission_high say how sure that is.
      - alert: FlickerOverLongTermLimit
        expr: >
          (flickerd_long_term > ignoring (phase) group_left () flickerd_long_term_limit)
          unless ignoring (quantity) flickerd_long_term_flagged == 1
        labels: {severity: info}
        annotations:
          summary: "Long-term {{ $labels.quantity }} at {{ $labels.site }}/{{ $labels.point }} is over its limit."
