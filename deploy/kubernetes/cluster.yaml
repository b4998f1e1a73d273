# Needs the Dask operator, which names the service stormgrid-scheduler. See docs/operations/deploy.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: stormgrid
spec:
  scheduler:
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: stormgrid
        dask.org/component: scheduler
      ports: # the operator looks both up by name
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: stormgrid:local
          args: [dask, scheduler, --port=8786, --no-dashboard, "--dashboard-address=:8787"]
          ports:
            - {name: tcp-comm, protocol: TCP, containerPort: 8786}
            - {name: http-dashboard, protocol: TCP, containerPort: 8787}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: stormgrid:local
          args: # the operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nworkers=1
            - --nthreads=1
            - --memory-limit=2GiB
            - --no-dashboard
          envFrom:
            - secretRef: {name: stormgrid-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
