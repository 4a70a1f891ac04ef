# promtool test rules alerts.test.yml: each alert is silent at one time and fires at another.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="downrange", service="ingest", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="backfiller", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="planner", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="catalog", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="alarms", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="link", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="gateway", instance="a"}', values: 1x5}
    alert_rule_test:
      - {alertname: DownrangeServiceMissing, eval_time: 1m}
      - alertname: DownrangeServiceMissing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: downrange, service: quota}
            exp_annotations: {summary: "No replica of quota can be found."}

  - interval: 1m
    input_series:
      - {series: 'up{job="downrange", service="ingest", instance="a"}', values: 1x5}
      - {series: 'downrange_ready{job="downrange", service="ingest", instance="a"}', values: 1x5}
      - {series: 'up{job="downrange", service="ingest", instance="b"}', values: 0x5}
      - {series: 'up{job="downrange", service="quota", instance="a"}', values: 1x5}
      - {series: 'downrange_ready{job="downrange", service="quota", instance="a"}', values: 0x5}
    alert_rule_test:
      - {alertname: DownrangeServiceNotReady, eval_time: 1m}
      - alertname: DownrangeServiceNotReady
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, service: quota}
            exp_annotations: {summary: "No replica of quota is ready. Its /readyz names the cause."}

  - interval: 1m
    input_series:
      - {series: 'up{job="downrange", service="ingest", instance="a"}', values: 1x9}
      - {series: 'up{job="downrange", service="ingest", instance="b"}', values: 0x9}
    alert_rule_test:
      - {alertname: DownrangeReplicaDown, eval_time: 4m}
      - alertname: DownrangeReplicaDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: downrange, service: ingest, instance: b}
            exp_annotations: {summary: "ingest at b does not answer."}

  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="downrange", service="ingest", instance="a"}', values: 1+60x5}
    alert_rule_test:
      - {alertname: DownrangeReplicaRestarting, eval_time: 2m}
      - alertname: DownrangeReplicaRestarting
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: downrange, service: ingest, instance: a}
            exp_annotations: {summary: "ingest at a keeps restarting."}

  - interval: 1m
    input_series:
      - {series: 'downrange_queue_lag_seconds{queue="downrange.ingest.realtime.3"}', values: 45x5}
      - {series: 'downrange_queue_lag_seconds{queue="downrange.ingest.dump"}', values: 600x5}
    alert_rule_test:
      - {alertname: DownrangeLiveTelemetryLate, eval_time: 1m}
      - alertname: DownrangeLiveTelemetryLate
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Live telemetry is stored 45s late."}

  - interval: 1m
    input_series:
      - {series: 'downrange_lanes{instance="a"}', values: 5x9}
      - {series: 'downrange_lanes_held{instance="a"}', values: 2x9}
      - {series: 'downrange_lanes_held{instance="b"}', values: 3x4 2x4}
    alert_rule_test:
      - {alertname: DownrangeTelemetryUnread, eval_time: 4m}
      - alertname: DownrangeTelemetryUnread
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No ingest replica reads some of the telemetry queues."}

  - interval: 1m
    input_series:
      - {series: 'downrange_queue_lag_seconds{queue="downrange.ingest.dump"}', values: 1200x9}
      - {series: 'downrange_queue_lag_seconds{queue="downrange.ingest.realtime.3"}', values: 45x9}
    alert_rule_test:
      - {alertname: DownrangeQueueLate, eval_time: 4m}
      - alertname: DownrangeQueueLate
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, queue: downrange.ingest.dump}
            exp_annotations: {summary: "downrange.ingest.dump is 20m 0s behind."}

  - interval: 1m
    input_series:
      - {series: 'downrange_queue_messages{queue="downrange.ingest.dump"}', values: 200000x15}
      - {series: 'downrange_queue_messages{queue="downrange.ingest.realtime.3"}', values: 500x15}
    alert_rule_test:
      - {alertname: DownrangeQueueDeep, eval_time: 9m}
      - alertname: DownrangeQueueDeep
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, queue: downrange.ingest.dump}
            exp_annotations: {summary: "200000 messages wait in downrange.ingest.dump."}

  - interval: 1m
    input_series:
      - {series: 'downrange_dead_letters{instance="a"}', values: 0x5 2x9}
      - {series: 'downrange_dead_letters{instance="b"}', values: 0x5 2x9}
    alert_rule_test:
      - {alertname: DownrangeDeadLetters, eval_time: 6m}
      - alertname: DownrangeDeadLetters
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "2 dead letters wait. See `downrange dead-letters list`."}

  - interval: 1m
    input_series:
      - {series: 'downrange_rejects_total{queue="downrange.ingest.dump", code="no_xtce"}', values: 0+1x25}
      - {series: 'downrange_rejects_total{queue="downrange.ingest.dump", code="malformed"}', values: 0 1x25}
    alert_rule_test:
      - {alertname: DownrangeMessagesRejected, eval_time: 10m}
      - alertname: DownrangeMessagesRejected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, queue: downrange.ingest.dump, code: no_xtce}
            exp_annotations: {summary: "downrange.ingest.dump keeps rejecting messages as no_xtce."}

  - interval: 1m
    input_series:
      - {series: 'downrange_task_failures_total{service="quota", task="validate"}', values: 0+1x20}
      - {series: 'downrange_task_failures_total{service="quota", task="expire"}', values: 0 1x20}
    alert_rule_test:
      - {alertname: DownrangeTaskFailing, eval_time: 8m}
      - alertname: DownrangeTaskFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, service: quota, task: validate}
            exp_annotations: {summary: "validate keeps failing in quota. See its log."}

  - interval: 1m
    input_series:
      - {series: 'downrange_subscriber_overflows_total{exchange="downrange.samples"}', values: 0+9x20}
    alert_rule_test:
      - {alertname: DownrangeSubscriberOverflowing, eval_time: 8m}
      - alertname: DownrangeSubscriberOverflowing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, exchange: downrange.samples}
            exp_annotations: {summary: "A subscriber of downrange.samples is too slow, and misses messages."}

  - interval: 1m
    input_series:
      - {series: 'downrange_stale_intervals', values: 4x720 4+1x500}
    alert_rule_test:
      - {alertname: DownrangeArchiveFallingBehind, eval_time: 12h}
      - alertname: DownrangeArchiveFallingBehind
        eval_time: 20h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The archive's stale intervals keep growing, and are 483."}

  - interval: 1m
    input_series:
      - {series: 'downrange_outstanding_deltas', values: 3x19 0 3x40}
    alert_rule_test:
      - {alertname: DownrangeSizesUnsettled, eval_time: 35m}
      - alertname: DownrangeSizesUnsettled
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Sizes in the store have not settled for half an hour."}

  - interval: 1m
    input_series:
      - {series: 'downrange_http_requests_total{status="507"}', values: 0+9x40}
      - {series: 'downrange_http_requests_total{status="503"}', values: 0x20 1+1x20}
    alert_rule_test:
      - {alertname: DownrangeGatewayErrors, eval_time: 20m}
      - alertname: DownrangeGatewayErrors
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The gateway keeps answering with server errors."}

  - interval: 1m
    input_series:
      - {series: 'downrange_disk_free_bytes{service="ingest"}', values: 4e9 2e9x7 1e9x2}
      - {series: 'downrange_disk_reserve_bytes{service="ingest"}', values: 1.5e9x11}
      - {series: 'downrange_broker_disk_alarm{service="ingest"}', values: 0x10 1}
    alert_rule_test:
      - {alertname: DownrangeDiskLow, eval_time: 5m}
      - alertname: DownrangeDiskLow
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "MongoDB's disk has 2GB free. Writing will soon stop."}
      - {alertname: DownrangeDiskFull, eval_time: 8m}
      - alertname: DownrangeDiskFull
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "MongoDB's disk has 1GB free. Writing has stopped."}
      - {alertname: DownrangeBrokerDiskFull, eval_time: 10m}
      - alertname: DownrangeBrokerDiskFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "RabbitMQ's disk is nearly full, and it blocks all publishers."}

  - interval: 1m
    input_series:
      - {series: 'downrange_head_age_seconds{service="ingest"}', values: 0+60x9}
    alert_rule_test:
      - {alertname: DownrangeSettlingLate, eval_time: 7m}
      - alertname: DownrangeSettlingLate
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Live samples are stored, but have not reached their rows in five minutes."

  - interval: 1m
    input_series:
      - {series: downrange_alarms_lag_seconds, values: 0+60x12}
      - {series: 'downrange_webhook_waiting{webhook="pager"}', values: 1x12}
    alert_rule_test:
      - {alertname: DownrangeAlarmsLate, eval_time: 4m}
      - alertname: DownrangeAlarmsLate
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Stored data has waited for minutes to be checked against its limits."}
      - {alertname: DownrangeWebhookFailing, eval_time: 9m}
      - alertname: DownrangeWebhookFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, webhook: pager}
            exp_annotations: {summary: "The webhook pager does not take its alarms. See the service's log."}

  - interval: 1m
    input_series:
      - {series: 'downrange_link_running{link="1/a"}', values: 1 0x800}
      - {series: 'downrange_link_connected{link="1/a"}', values: 1 0x800}
      - {series: 'downrange_link_running{link="2/b"}', values: 1x800}
      - {series: 'downrange_link_connected{link="2/b"}', values: 1x20 0x780}
      - {series: 'downrange_link_frames_total{link="2/b"}', values: 0+100x20}
      - {series: 'downrange_link_bad_frames_total{link="2/b"}', values: 0+1x20}
      - {series: 'downrange_link_lost_frames_total{link="2/b"}', values: 0+1x10 60+50x9}
      - {series: 'downrange_link_spooled_bytes{link="2/b"}', values: 0 2000000x20}
    alert_rule_test:
      - {alertname: DownrangeLinkSilent, eval_time: 5m}
      - alertname: DownrangeLinkSilent
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, link: 1/a}
            exp_annotations:
              summary: "The link 1/a does not run. If that is meant, `link forget` it."
      - {alertname: DownrangeLinkDisconnected, eval_time: 12h}
      - alertname: DownrangeLinkDisconnected
        eval_time: 13h
        exp_alerts:
          - exp_labels: {severity: warning, link: 2/b}
            exp_annotations:
              summary: "Nothing has connected to the link 2/b for 12 hours."
      - {alertname: DownrangeLinkLosingFrames, eval_time: 10m}
      - alertname: DownrangeLinkLosingFrames
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, link: 2/b}
            exp_annotations:
              summary: "Many frames of the link 2/b are bad or lost."
      - {alertname: DownrangeLinkSpooling, eval_time: 8m}
      - alertname: DownrangeLinkSpooling
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, link: 2/b}
            exp_annotations:
              summary: "The link 2/b receives data that the broker does not take."
