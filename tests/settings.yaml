# Short timers, and a stream of its own for the policy, so that other tests start no rebuilds.
ingest:
  streams: [realtime, dump, recorder, live]
archive:
  maxSegmentSize: 10
  realtimeFiller: {processorName: live, flushInterval: 0.5}
  backFiller:
    automaticBackfilling: true
    monitorStreams: [recorder]
    streamUpdateFillPolicy:
      - {dataAge: 0, fillFrequency: -1, quietThreshold: 1}
  derived:
    - {name: speed, source: distance, function: rate, vehicles: [8000, 8001]}
