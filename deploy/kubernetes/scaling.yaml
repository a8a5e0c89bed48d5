apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: hemoserve
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: hemoserve}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        # At half load the others can take the beds of a replica that is lost.
        target: {type: Utilization, averageUtilization: 50}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hemoserve
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: hemoserve}
