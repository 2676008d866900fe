# Prometheus alert rules. They expect the scrape job to be named `posse`.
groups:
  - name: posse
    rules:
      - alert: PosseDown
        expr: up{job="posse"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. See `systemctl status posse`."
      - alert: PosseNotReady
        expr: posse_ready == 0
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot take jobs. /readiness gives the reason."
      - alert: PosseRedisUnreachable
        expr: posse_redis_up == 0 and on (instance) posse_ready == 0
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis."
      - alert: PosseQueueHasNoListener
        expr: max by (queue) (posse_queue_backlog) > 0 and max by (queue) (posse_queue_listeners) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Nothing works {{ $labels.queue }}. Add it to a group, or run `posse migrate`."
      - alert: PosseKeyHasTheWrongType
        expr: max(posse_mistyped_keys) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A key in Redis has the wrong type, so nothing can use it. `posse status` names it."
      - alert: PosseQueueIsSlow
        expr: max by (queue) (posse_queue_latency_seconds) > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Jobs wait {{ $value | humanizeDuration }} in {{ $labels.queue }}. `posse status` names the classes."
      - alert: PosseJobsAreHeldBack
        expr: >
          max by (queue) (posse_queue_oldest_job_seconds) > 6 * 3600
          and sum by (queue) (max by (queue, reason) (posse_jobs_waiting)) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A pause or limit has held jobs of {{ $labels.queue }} back for hours. See `posse status`."
      - alert: PosseJobsAreFailing
        expr: >
          sum by (worker) (rate(sidekiq_jobs_failed_total[10m]))
          / sum by (worker) (rate(sidekiq_jobs_completion_seconds_count[10m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.worker }} jobs fail. See `posse jobs list retry`."
      - alert: PosseJobsAreDying
        expr: delta(max(posse_set_size{set="dead"})[30m:]) > 0 or sum(increase(sidekiq_jobs_dead_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Jobs were given up. See `posse jobs list dead`."
      - alert: PosseKeepsRestarting
        expr: increase(posse_restarts_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.process }} on {{ $labels.instance }} keeps ending. The log says how."
