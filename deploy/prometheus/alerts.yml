# Each target needs the labels job="downrange" and service="NAME".
groups:
  - name: downrange
    rules:
      - alert: DownrangeServiceMissing
        expr: |
          absent(up{job="downrange", service="ingest"})
            or absent(up{job="downrange", service="backfiller"})
            or absent(up{job="downrange", service="planner"})
            or absent(up{job="downrange", service="catalog"})
            or absent(up{job="downrange", service="quota"})
            or absent(up{job="downrange", service="alarms"})
            or absent(up{job="downrange", service="link"})
            or absent(up{job="downrange", service="gateway"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica of {{ $labels.service }} can be found."

      - alert: DownrangeServiceNotReady
        expr: max by (service) (downrange_ready or up{job="downrange"} * 0) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica of {{ $labels.service }} is ready. Its /readyz names the cause."

      - alert: DownrangeReplicaDown
        expr: up{job="downrange"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} at {{ $labels.instance }} does not answer."

      - alert: DownrangeReplicaRestarting
        expr: changes(process_start_time_seconds{job="downrange"}[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} at {{ $labels.instance }} keeps restarting."

      - alert: DownrangeDiskLow
        expr: min(downrange_disk_free_bytes) < 2 * max(downrange_disk_reserve_bytes)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "MongoDB's disk has {{ $value | humanize }}B free. Writing will soon stop."

      - alert: DownrangeDiskFull
        expr: min(downrange_disk_free_bytes) < max(downrange_disk_reserve_bytes)
        labels: {severity: critical}
        annotations:
          summary: "MongoDB's disk has {{ $value | humanize }}B free. Writing has stopped."

      - alert: DownrangeBrokerDiskFull
        expr: max(downrange_broker_disk_alarm) > 0
        labels: {severity: critical}
        annotations:
          summary: "RabbitMQ's disk is nearly full, and it blocks all publishers."

      - alert: DownrangeSettlingLate
        expr: max(downrange_head_age_seconds) > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Live samples are stored, but have not reached their rows in five minutes."

      - alert: DownrangeLiveTelemetryLate
        expr: max(downrange_queue_lag_seconds{queue=~"downrange.ingest.realtime.*"}) > 30
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Live telemetry is stored {{ $value | humanizeDuration }} late."

      - alert: DownrangeTelemetryUnread
        expr: sum(downrange_lanes_held) < max(downrange_lanes)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No ingest replica reads some of the telemetry queues."

      - alert: DownrangeQueueLate
        expr: max by (queue) (downrange_queue_lag_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} is {{ $value | humanizeDuration }} behind."

      - alert: DownrangeQueueDeep
        expr: max by (queue) (downrange_queue_messages) > 100000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages wait in {{ $labels.queue }}."

      - alert: DownrangeDeadLetters
        expr: max(downrange_dead_letters) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} dead letters wait. See `downrange dead-letters list`."

      - alert: DownrangeMessagesRejected
        expr: sum by (queue, code) (rate(downrange_rejects_total{queue=~"downrange.ingest.*"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} keeps rejecting messages as {{ $labels.code }}."

      - alert: DownrangeTaskFailing
        expr: sum by (service, task) (rate(downrange_task_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.task }} keeps failing in {{ $labels.service }}. See its log."

      - alert: DownrangeSubscriberOverflowing
        expr: sum by (exchange) (rate(downrange_subscriber_overflows_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A subscriber of {{ $labels.exchange }} is too slow, and misses messages."

      - alert: DownrangeArchiveFallingBehind
        expr: max(downrange_stale_intervals) > max(downrange_stale_intervals offset 6h)
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The archive's stale intervals keep growing, and are {{ $value }}."

      - alert: DownrangeAlarmsLate
        expr: max(downrange_alarms_lag_seconds) > 120
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Stored data has waited for minutes to be checked against its limits."

      - alert: DownrangeWebhookFailing
        expr: max by (webhook) (downrange_webhook_waiting) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The webhook {{ $labels.webhook }} does not take its alarms. See the service's log."

      - alert: DownrangeSizesUnsettled
        expr: max(downrange_outstanding_deltas) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Sizes in the store have not settled for half an hour."

      - alert: DownrangeGatewayErrors
        expr: sum(rate(downrange_http_requests_total{status=~"50[0-4]"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The gateway keeps answering with server errors."

      # Ingest serves every link's figures, and a link in the stack its own too.
      - alert: DownrangeLinkSilent
        expr: max by (link) (downrange_link_running) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The link {{ $labels.link }} does not run. If that is meant, `link forget` it."

      # A vehicle in orbit is out of sight for hours. For a flatsat, make this minutes.
      - alert: DownrangeLinkDisconnected
        expr: max by (link) (downrange_link_connected) < max by (link) (downrange_link_running)
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "Nothing has connected to the link {{ $labels.link }} for 12 hours."

      - alert: DownrangeLinkLosingFrames
        expr: |
          max by (link) (rate(downrange_link_lost_frames_total[5m]))
            + max by (link) (rate(downrange_link_bad_frames_total[5m]))
            > 0.05 * max by (link) (rate(downrange_link_frames_total[5m]))
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Many frames of the link {{ $labels.link }} are bad or lost."

      - alert: DownrangeLinkSpooling
        expr: max by (link) (min_over_time(downrange_link_spooled_bytes[5m])) > 1e6
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The link {{ $labels.link }} receives data that the broker does not take."
