# Your own models. Every replica reads this volume, and `hemo export` writes to it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hemoserve-models
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
