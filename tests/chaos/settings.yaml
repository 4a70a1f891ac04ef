# Short timers, so that the archive and the store come to rest soon after the load.
ingest:
  head: 2s
archive:
  maxSegmentSize: 50
  realtimeFiller: {flushInterval: 1}
  backFiller:
    automaticBackfilling: true
    streamUpdateFillPolicy:
      # Passes are recorded in the time of their plan, which lies years ahead.
      - {dataAge: -1000000, fillFrequency: 10, quietThreshold: 2}
catalog:
  packet_bytes: 4096
quota:
  poll_interval: 1s
  reservation_timeout: 10s
retention:
  vehicles: {7005: {rows: 0s}}
