# For a Prometheus on the compose network, where a service's name resolves to all its replicas.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: downrange
    dns_sd_configs:
      - names: [ingest, backfiller, planner, catalog, quota, link, alarms, gateway]
        type: A
        port: 9464
    relabel_configs:
      - {source_labels: [__meta_dns_name], target_label: service}
