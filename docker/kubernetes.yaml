# kubectl apply -f docker/kubernetes.yaml, once `image` names your registry, and you have made the key:
# kubectl create secret generic evenvoice --from-literal=api-key=KEY
# Replicas share nothing, and need no session affinity: a stream's state travels with its client.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: evenvoice
spec:
  selector:
    matchLabels: {app: evenvoice}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: evenvoice}
    spec:
      # The pause before SIGTERM, then EVENVOICE_DRAIN_TIMEOUT for streams and again for uploads.
      terminationGracePeriodSeconds: 50
      automountServiceAccountToken: false
      # Kubernetes would otherwise set EVENVOICE_PORT to the Service's address.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: evenvoice
          image: evenvoice:0.1.0
          ports:
            - {name: http, containerPort: 8000}
          env:
            - {name: EVENVOICE_DRAIN_TIMEOUT, value: "20"}
            - {name: EVENVOICE_MAX_STREAMS, value: "250"}
            - {name: EVENVOICE_MAX_DECODERS, value: "2"}
            # Uploads wait in unlinked files, which the volume's sizeLimit does not count, so these bound them:
            # 8 at once, each of 256 MB and with an answer of at most 560 MB (an hour of the widest features).
            - {name: EVENVOICE_MAX_UPLOADS, value: "8"}
            - {name: EVENVOICE_MAX_BODY_MB, value: "256"}
            - {name: EVENVOICE_MAX_DURATION, value: "3600"}
            - name: EVENVOICE_API_KEY
              valueFrom:
                secretKeyRef: {name: evenvoice, key: api-key}
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          lifecycle:
            preStop:
              # Lets the Service stop sending connections here first.
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: "1", memory: 512Mi, ephemeral-storage: 8Gi}
            limits: {memory: 1536Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: uploads, mountPath: /tmp}
      volumes:
        - name: uploads
          emptyDir: {sizeLimit: 8Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: evenvoice
spec:
  selector: {app: evenvoice}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: evenvoice
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: evenvoice}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: evenvoice
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: evenvoice}
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
