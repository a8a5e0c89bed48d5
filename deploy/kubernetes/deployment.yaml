apiVersion: apps/v1
kind: Deployment
metadata:
  name: hemoserve
spec:
  # The autoscaler sets the number of replicas.
  selector:
    matchLabels: {app.kubernetes.io/name: hemoserve}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: hemoserve}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: hemoserve}
      containers:
        - name: server
          image: hemoserve
          env:
            - {name: HEMO_TLS_CERT, value: /etc/hemoserve/tls/tls.crt}
            - {name: HEMO_TLS_KEY, value: /etc/hemoserve/tls/tls.key}
            - {name: HEMO_TOKEN_FILE, value: /etc/hemoserve/tokens/tokens}
            - {name: HEMO_METRICS_PORT, value: "9464"}
            # Time for every node to stop sending new connections here.
            - {name: HEMO_DRAIN_DELAY_S, value: "10"}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: health, containerPort: 50052}
            - {name: metrics, containerPort: 9464}
          # Probes speak no TLS, so they use the port that serves health alone.
          startupProbe:
            grpc: {port: 50052}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 50052}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            grpc: {port: 50052}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            # The CPU limit sets the number of workers.
            requests: {cpu: "2", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: models, mountPath: /models, readOnly: true}
            - {name: tls, mountPath: /etc/hemoserve/tls, readOnly: true}
            - {name: tokens, mountPath: /etc/hemoserve/tokens, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: models
          persistentVolumeClaim: {claimName: hemoserve-models, readOnly: true}
        - name: tls
          secret: {secretName: hemoserve-tls, defaultMode: 288}  # 0440
        - name: tokens
          secret: {secretName: hemoserve-tokens, defaultMode: 288}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
