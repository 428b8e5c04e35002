# Two daemons in one Kafka group. Before applying, name your image and cluster below, and:
#   kubectl create configmap gridrisk-grids --from-file=rts96.m    (over 1 MiB, mount a volume instead)
#   kubectl create secret generic gridrisk --from-file=read-token --from-file=write-token
apiVersion: v1
kind: ConfigMap
metadata: {name: gridrisk}
data:
  gridrisk.toml: |
    [grids.rts96]
    file = "/grids/rts96.m"
    [http]
    host = "0.0.0.0"
    read_token_file = "/secrets/read-token"
    write_token_file = "/secrets/write-token"
    [store]
    data_dir = "/var/lib/gridrisk"
    [kafka]
    bootstrap_servers = "kafka:9092"
---
# Headless, since each grid is served by one pod and the others answer 421.
apiVersion: v1
kind: Service
metadata: {name: gridrisk, labels: {app: gridrisk}}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: gridrisk}
  ports: [{name: http, port: 8750}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: gridrisk}
spec:
  serviceName: gridrisk
  replicas: 2
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: gridrisk}}
  template:
    metadata: {labels: {app: gridrisk}}
    spec:
      automountServiceAccountToken: false
      # Or the service's name would set GRIDRISK_ variables.
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: gridrisk
          image: gridrisk:0.2.0
          ports: [{name: http, containerPort: 8750}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 150}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          resources: {requests: {cpu: "2", memory: 2Gi}, limits: {memory: 3Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/gridrisk}
            - {name: grids, mountPath: /grids}
            - {name: secrets, mountPath: /secrets}
            - {name: data, mountPath: /var/lib/gridrisk}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: gridrisk}}
        - {name: grids, configMap: {name: gridrisk-grids}}
        - {name: secrets, secret: {secretName: gridrisk}}
        - {name: scratch, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 2Gi}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: gridrisk}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: gridrisk}}
