# docs/operations.md gives the deployment steps, and the secrets and the policy to create first.
#
# The policy is not in this file, because applying the file again would then bring back the caller
# keys and rights that had been removed since. Create it apart:
#   kubectl create configmap authlete-grpc-policy --from-file=policy.toml=policy.toml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: authlete-grpc
spec:
  replicas: 2
  # gRPC clients repeat a DNS look-up at most every 30 s. This delay lets them find a new pod before
  # the next old pod stops.
  minReadySeconds: 40
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: authlete-grpc
  template:
    metadata:
      labels:
        app.kubernetes.io/name: authlete-grpc
    spec:
      # This must be longer than the preStop sleep plus --shutdown-timeout.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: authlete-grpc
      containers:
        - name: authlete-grpc
          image: authlete-grpc:0.2.0
          args:
            - serve
            - --health-listen=[::]:50052
            - --metrics-listen=[::]:9090
            - --shutdown-timeout=15s
            - --max-connection-age=5m
          # These are variables and not flags, so that `kubectl exec ... -- authlete-grpc check` has them too.
          env:
            # The runbook uses all of these. The policy decides who may call each.
            - name: AUTHLETE_GRPC_METHODS
              value: Update,Get,List,Revoke,Delete
            - name: AUTHLETE_GRPC_POLICY
              value: /etc/authlete-grpc/policy/policy.toml
            - name: AUTHLETE_GRPC_TLS_CERT
              value: /etc/authlete-grpc/tls/tls.crt
            - name: AUTHLETE_GRPC_TLS_KEY
              value: /etc/authlete-grpc/tls/tls.key
            - name: AUTHLETE_BASE_URL
              valueFrom:
                secretKeyRef: { name: authlete, key: base-url }
            - name: AUTHLETE_SERVICE_APIKEY
              valueFrom:
                secretKeyRef: { name: authlete, key: service-id }
            - name: AUTHLETE_SERVICE_ACCESSTOKEN_FILE
              value: /etc/authlete-grpc/authlete/access-token
            - name: STORE_PASSWORD
              valueFrom:
                secretKeyRef: { name: authlete-grpc-store, key: password }
            - name: AUTHLETE_GRPC_STORE_URL
              value: redis://:$(STORE_PASSWORD)@authlete-grpc-store:6379
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: health, containerPort: 50052 }
            - { name: metrics, containerPort: 9090 }
          # Both probes check only the process, because an Authlete outage must neither restart the
          # pods nor remove them all from DNS.
          readinessProbe:
            grpc: { port: 50052 }
            periodSeconds: 2
          livenessProbe:
            grpc: { port: 50052 }
            timeoutSeconds: 3
          lifecycle:
            # The sleep keeps the pod serving until its address is removed from DNS.
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          # Whole folders are mounted, because a subPath mount never receives updates.
          volumeMounts:
            - { name: authlete, mountPath: /etc/authlete-grpc/authlete, readOnly: true }
            - { name: policy, mountPath: /etc/authlete-grpc/policy, readOnly: true }
            - { name: tls, mountPath: /etc/authlete-grpc/tls, readOnly: true }
      volumes:
        - name: authlete
          secret: { secretName: authlete, defaultMode: 0440 }
        - name: policy
          configMap: { name: authlete-grpc-policy }
        - name: tls
          secret: { secretName: authlete-grpc-tls, defaultMode: 0440 }
---
apiVersion: v1
kind: Service
metadata:
  name: authlete-grpc
  labels:
    app.kubernetes.io/name: authlete-grpc
spec:
  # The service is headless, so that clients see every replica and balance each call.
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: authlete-grpc
  ports:
    # Without appProtocol, Istio takes a port named `grpc` for plaintext, and breaks the server's TLS.
    - { name: grpc, port: 50051, appProtocol: tls }
    - { name: metrics, port: 9090, appProtocol: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: authlete-grpc
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: authlete-grpc
---
# The replicas' store. To use a Redis of your own, delete the rest of this file
# and change AUTHLETE_GRPC_STORE_URL.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: authlete-grpc-store
spec:
  serviceName: authlete-grpc-store
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: authlete-grpc-store
  template:
    metadata:
      labels:
        app.kubernetes.io/name: authlete-grpc-store
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: redis
          image: redis:7.2-alpine
          command: [redis-server]
          args:
            - --requirepass
            - $(STORE_PASSWORD)
            - --appendonly
            - "yes"
            - --maxmemory
            - 192mb
            - --maxmemory-policy
            - noeviction
          workingDir: /data
          env:
            - name: STORE_PASSWORD
              valueFrom:
                secretKeyRef: { name: authlete-grpc-store, key: password }
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: authlete-grpc-store
spec:
  selector:
    app.kubernetes.io/name: authlete-grpc-store
  ports:
    - { name: redis, port: 6379 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: authlete-grpc-store
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: authlete-grpc-store
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: authlete-grpc
      ports:
        - port: 6379
