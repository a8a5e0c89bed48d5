apiVersion: v1
kind: Service
metadata:
  name: hemoserve
spec:
  selector: {app.kubernetes.io/name: hemoserve}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
