{{- define "tcrm.name" -}}
{{- $name := ternary .Release.Name (printf "%s-tcrm" .Release.Name) (contains "tcrm" .Release.Name) -}}
{{- $name | trunc 48 | trimSuffix "-" -}}
{{- end -}}

{{- define "tcrm.url" -}}
http://{{ include "tcrm.name" . }}.{{ .Release.Namespace }}.svc:{{ .Values.service.port }}
{{- end -}}

{{/* Takes the root and a component: server, test or training. */}}
{{- define "tcrm.selector" -}}
app.kubernetes.io/name: tcrm
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "tcrm.labels" -}}
{{ include "tcrm.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end -}}

{{- define "tcrm.metadata" -}}
name: {{ include "tcrm.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "tcrm.labels" (list . "server") | nindent 2 }}
{{- end -}}

{{- define "tcrm.model" -}}
{{- with .Values.model -}}
{{- if and .hubId (or .volume .path) -}}
{{- fail "set model.hubId, or model.volume and model.path, but not both" -}}
{{- else if and .revision (not .hubId) -}}
{{- fail "model.revision needs model.hubId" -}}
{{- else if .volume -}}
{{- printf "/model/%s" .path | clean -}}
{{- else if and .path (not (isAbs .path)) -}}
{{- fail "model.path must be absolute, unless model.volume is set" -}}
{{- else -}}
{{- .hubId | default .path -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Takes the root and a number of GPUs. */}}
{{- define "tcrm.devices" -}}
{{- $devices := list -}}
{{- range until (int (last .)) -}}
{{- $devices = append $devices (printf "cuda:%d" .) -}}
{{- end -}}
{{- ternary (join "," $devices) "cpu" (eq (first .).Values.device "cuda") -}}
{{- end -}}

{{/* Takes a map of flags, and the names that the chart sets itself. */}}
{{- define "tcrm.flags" -}}
{{- $reserved := last . -}}
{{- range $name, $value := first . -}}
{{- if has $name $reserved -}}
{{- fail (printf "the flag %s is set by the chart; use the chart's own value for it" $name) -}}
{{- else if kindIs "bool" $value -}}
{{- if not $value -}}
{{- fail (printf "the flag %s cannot be false; leave it out, or use its no- form" $name) -}}
{{- end }}
- --{{ $name }}
{{- else }}
- {{ printf "--%s=%v" $name $value | quote }}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Takes the root, a variable's name and the values of its secret. */}}
{{- define "tcrm.secretVariable" -}}
{{- $secret := last . -}}
{{- if and $secret.value $secret.existingSecret -}}
{{- fail (printf "give a value or an existingSecret for %s, but not both" $secret.key) -}}
{{- else if or $secret.value $secret.existingSecret }}
- name: {{ index . 1 }}
  valueFrom:
    secretKeyRef:
      name: {{ $secret.existingSecret | default (include "tcrm.name" (first .)) | quote }}
      key: {{ $secret.key | quote }}
{{- end -}}
{{- end -}}

{{- define "tcrm.pod" -}}
automountServiceAccountToken: false
# Otherwise a service named tcrm would set TCRM_PORT and other variables of ours.
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
imagePullSecrets: {{- toYaml .Values.imagePullSecrets | nindent 2 }}
{{- end -}}

{{- define "tcrm.placement" -}}
{{- $gpu := ternary .Values.gpu dict (eq .Values.device "cuda") -}}
nodeSelector: {{- toYaml .Values.nodeSelector | nindent 2 }}
affinity: {{- toYaml .Values.affinity | nindent 2 }}
tolerations: {{- concat .Values.tolerations ($gpu.tolerations | default list) | default list | toYaml | nindent 2 }}
{{- with $gpu.runtimeClassName }}
runtimeClassName: {{ quote . }}
{{- end -}}
{{- end -}}

{{- define "tcrm.container" -}}
{{- $tag := .Values.image.tag | default (printf "%s-%s" .Chart.AppVersion .Values.device) -}}
image: {{ printf "%s:%s" .Values.image.repository $tag | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
{{- end -}}

{{/* The resources and variables of a container that runs a model. Takes the root and its GPUs. */}}
{{- define "tcrm.compute" -}}
{{- $root := first . -}}
{{- $resources := deepCopy $root.Values.resources -}}
{{- if eq $root.Values.device "cuda" -}}
{{- $resources = merge $resources (dict "limits" (dict $root.Values.gpu.resourceName (int (last .)))) -}}
{{- end -}}
resources: {{- toYaml $resources | nindent 2 }}
env:
  - name: XDG_CACHE_HOME
    value: /cache
  {{- with $bound := ternary "limits" "requests" (not (empty (dig "limits" "cpu" "" $resources))) }}
  {{- if dig $bound "cpu" "" $resources }}
  - name: TCRM_THREADS
    valueFrom:
      resourceFieldRef:
        resource: {{ $bound }}.cpu
  {{- end }}
  {{- end }}
  {{- include "tcrm.secretVariable" (list $root "TCRM_API_KEY" $root.Values.apiKey) | indent 2 }}
  {{- include "tcrm.secretVariable" (list $root "HF_TOKEN" $root.Values.hubToken) | indent 2 }}
  {{- with $root.Values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "tcrm.scratchMounts" -}}
- name: cache
  mountPath: /cache
- name: tmp
  mountPath: /tmp
{{- end -}}

{{- define "tcrm.scratchVolumes" -}}
- name: cache
  {{- .Values.cacheVolume | default (dict "emptyDir" dict) | toYaml | nindent 2 }}
- name: tmp
  emptyDir: {}
{{- end -}}
