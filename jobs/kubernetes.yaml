# A run on Kubernetes, with nothing shared but a bucket. This example has never been run.
#
# Build jobs/Containerfile, and put its name in place of `mapcube` in each `image`. The config names its inputs,
# `output` and `cache` by s3:// URLs. Then:
#   kubectl create secret generic mapcube-s3 --from-env-file=aws.env
#   kubectl create configmap mapcube-config --from-file=global.toml
#   kubectl apply --filename jobs/kubernetes.yaml
apiVersion: v1
kind: Service
metadata: { name: mapcube-scheduler }
spec:
  selector: { app: mapcube, role: scheduler }
  ports: [{ port: 8786 }]
---
# Dask runs whatever code it is sent, so only these pods may reach each other.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: mapcube }
spec:
  podSelector: { matchLabels: { app: mapcube } }
  ingress: [{ from: [{ podSelector: { matchLabels: { app: mapcube } } }] }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: mapcube-scheduler }
spec:
  selector: { matchLabels: { app: mapcube, role: scheduler } }
  template:
    metadata: { labels: { app: mapcube, role: scheduler } }
    spec:
      containers: [{ name: scheduler, image: mapcube, command: [dask, scheduler] }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: mapcube-workers }
spec:
  replicas: 8
  selector: { matchLabels: { app: mapcube, role: worker } }
  template:
    metadata: { labels: { app: mapcube, role: worker } }
    spec:
      containers:
        - name: worker
          image: mapcube
          command: [dask, worker, "tcp://mapcube-scheduler:8786", --nthreads=1, --local-directory=/tmp]
          envFrom: [{ secretRef: { name: mapcube-s3 } }]
          resources: { limits: { cpu: 1, memory: 4Gi } }
---
apiVersion: batch/v1
kind: Job
metadata: { name: mapcube-run }
spec:
  template:
    metadata: { labels: { app: mapcube, role: command } }
    spec:
      restartPolicy: Never
      volumes: [{ name: config, configMap: { name: mapcube-config } }]
      containers:
        - name: command
          image: mapcube
          args: [run, /config/global.toml, --scheduler, "tcp://mapcube-scheduler:8786"]
          envFrom: [{ secretRef: { name: mapcube-s3 } }]
          volumeMounts: [{ name: config, mountPath: /config }]
