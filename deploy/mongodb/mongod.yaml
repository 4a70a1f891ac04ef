net:
  port: 27017
  unixDomainSocket: {enabled: false}
  # The services do not ask for it.
  compression: {compressors: disabled}
replication:
  replSetName: downrange
security:
  keyFile: /data/configdb/key
storage:
  dbPath: /data/db
  wiredTiger:
    # Higher levels make samples no smaller, for two to three times the processor time.
    engineConfig: {zstdCompressionLevel: 1}
systemLog:
  quiet: true
operationProfiling:
  slowOpThresholdMs: 10000
setParameter:
  # Synthetic rows change every second, and each old version stays for this long.
  minSnapshotHistoryWindowInSeconds: 30
  # The only member has nobody to hand over to.
  shutdownTimeoutMillisForSignaledShutdown: 100
