# Teaches Argo CD the health of every Sandgate kind. Add the entry to what `resource.customizations` has, or:
#   kubectl -n argocd patch configmap argocd-cm --patch-file health.yaml
data:
  resource.customizations: |
    "sandgate.dev/*":
      health.lua: |
        local status = obj.status or {}
        local now = {}
        for _, condition in ipairs(status.conditions or {}) do
          if condition.observedGeneration == obj.metadata.generation then
            now[condition.type] = condition
          end
        end
        local function holds(name)
          return now[name] ~= nil and now[name].status == "True"
        end
        local function because(health, name)
          return {status = health, message = now[name].reason .. ": " .. (now[name].message or "")}
        end

        if now.Ready == nil then
          return {status = "Progressing", message = "Waiting for the Sandgate operator"}
        elseif holds("Stalled") then
          return because("Degraded", "Stalled")
        elseif now.Ready.reason == "Paused" then
          return because("Suspended", "Ready")
        elseif not holds("Ready") then
          return because("Progressing", "Ready")
        elseif holds("Reconciling") then
          return because("Progressing", "Reconciling")
        end
        return {status = "Healthy", message = ""}
