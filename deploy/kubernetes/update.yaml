apiVersion: batch/v1
kind: CronJob
metadata:
  name: stormgrid-update
spec:
  schedule: "17 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 82800 # under Forbid, a stuck job would block every later one
      podFailurePolicy:
        rules:
          - action: FailJob # bad input, which a retry cannot mend
            onExitCodes: {operator: In, values: [2]}
      template:
        metadata:
          labels:
            app.kubernetes.io/name: stormgrid-client # the network policy admits this label
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false # or the service would set STORMGRID_SCHEDULER_* variables
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: update
              image: stormgrid:local
              args:
                - stormgrid
                - update
                - /pipeline/pipeline.toml
                - --scheduler
                - tcp://stormgrid-scheduler:8786
                - --json
              envFrom:
                - secretRef: {name: stormgrid-storage, optional: true}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: pipeline, mountPath: /pipeline, readOnly: true}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: pipeline, configMap: {name: stormgrid-pipeline}}
            - {name: tmp, emptyDir: {}}
