# Generated from operator/objmeta/policy by `make generate`. Do not edit.
apiVersion: v1
kind: List
items:
- apiVersion: admissionregistration.k8s.io/v1
  metadata:
    name: crd-rollback.objmeta.dev
  kind: ValidatingAdmissionPolicy
  spec:
    matchConstraints:
      resourceRules:
      - apiGroups:
        - apiextensions.k8s.io
        apiVersions:
        - v1
        resources:
        - customresourcedefinitions
        operations:
        - UPDATE
        resourceNames:
        - objectmetadatapolicies.objmeta.dev
    variables:
    - name: dropped
      expression: 'oldObject.spec.versions.map(old, object.spec.versions.filter(new, new.name == old.name).map(new,
        [(has(old.schema.openAPIV3Schema.?properties.?spec.orValue({}).items) ? old.schema.openAPIV3Schema.?properties.?spec.orValue({}).items
        : old.schema.openAPIV3Schema.?properties.?spec.orValue({})).?properties.orValue({})].map(was1,
        [(has(new.schema.openAPIV3Schema.?properties.?spec.orValue({}).items) ? new.schema.openAPIV3Schema.?properties.?spec.orValue({}).items
        : new.schema.openAPIV3Schema.?properties.?spec.orValue({})).?properties.orValue({})].map(now1,
        was1.map(name1, name1 in now1 ? [(has(was1[name1].items) ? was1[name1].items : was1[name1]).?properties.orValue({})].map(was2,
        [(has(now1[name1].items) ? now1[name1].items : now1[name1]).?properties.orValue({})].map(now2,
        was2.map(name2, name2 in now2 ? [(has(was2[name2].items) ? was2[name2].items : was2[name2]).?properties.orValue({})].map(was3,
        [(has(now2[name2].items) ? now2[name2].items : now2[name2]).?properties.orValue({})].map(now3,
        was3.map(name3, name3 in now3 ? [(has(was3[name3].items) ? was3[name3].items : was3[name3]).?properties.orValue({})].map(was4,
        [(has(now3[name3].items) ? now3[name3].items : now3[name3]).?properties.orValue({})].map(now4,
        was4.map(name4, name4 in now4 ? [(has(was4[name4].items) ? was4[name4].items : was4[name4]).?properties.orValue({})].map(was5,
        [(has(now4[name4].items) ? now4[name4].items : now4[name4]).?properties.orValue({})].map(now5,
        was5.map(name5, name5 in now5 ? [(has(was5[name5].items) ? was5[name5].items : was5[name5]).?properties.orValue({})].map(was6,
        [(has(now5[name5].items) ? now5[name5].items : now5[name5]).?properties.orValue({})].map(now6,
        was6.map(name6, name6 in now6 ? '''' : '''' + name1 + ''.'' + name2 + ''.'' + name3 + ''.'' +
        name4 + ''.'' + name5 + ''.'' + name6 + '' '').join(''''))[0])[0] : '''' + name1 + ''.'' + name2
        + ''.'' + name3 + ''.'' + name4 + ''.'' + name5 + '' '').join(''''))[0])[0] : '''' + name1 + ''.''
        + name2 + ''.'' + name3 + ''.'' + name4 + '' '').join(''''))[0])[0] : '''' + name1 + ''.'' + name2
        + ''.'' + name3 + '' '').join(''''))[0])[0] : '''' + name1 + ''.'' + name2 + '' '').join(''''))[0])[0]
        : '''' + name1 + '' '').join(''''))[0])[0]).join('''')).join('''').split('' '').filter(field,
        field != '''')'
    - name: isAllowed
      expression: '''objmeta.dev/fields-in-use'' in oldObject.metadata.?annotations.orValue({}) && ''objmeta.dev/rollback-allowed-until''
        in oldObject.metadata.?annotations.orValue({}) && object.metadata.?managedFields.orValue([]).all(entry,
        !has(entry.time) || timestamp(entry.time) <= timestamp(oldObject.metadata.?annotations.orValue({})[''objmeta.dev/rollback-allowed-until'']))'
    - name: inUse
      expression: variables.dropped.filter(field, field in oldObject.metadata.?annotations.orValue({})['objmeta.dev/fields-in-use'].split('
        '))
    validations:
    - expression: variables.dropped == [] || variables.isAllowed && variables.inUse == []
      messageExpression: 'variables.isAllowed ? ''policies use '' + variables.inUse.join('', '') + '',
        which this version of objmeta lacks, so they would select more than they should. Take these fields
        out of the policies that `objmeta allow-rollback` names, or delete those, and run it again.''
        : ''this version of objmeta lacks '' + variables.dropped.join('', '') + ''. Run `objmeta allow-rollback`,
        which checks that no policy needs them, and try again within ten minutes.'''
- apiVersion: admissionregistration.k8s.io/v1
  metadata:
    name: crd-rollback.objmeta.dev
  kind: ValidatingAdmissionPolicyBinding
  spec:
    policyName: crd-rollback.objmeta.dev
    validationActions:
    - Deny
- apiVersion: admissionregistration.k8s.io/v1
  metadata:
    name: operator-rollback.objmeta.dev
  kind: ValidatingAdmissionPolicy
  spec:
    matchConstraints:
      resourceRules:
      - apiGroups:
        - apps
        apiVersions:
        - v1
        resources:
        - deployments
        operations:
        - UPDATE
      objectSelector:
        matchLabels:
          app.kubernetes.io/name: objmeta
    variables:
    - name: dropped
      expression: 'oldObject.spec.template.metadata.?annotations[?''objmeta.dev/added-fields''].orValue(oldObject.spec.template.metadata.?labels[?''app.kubernetes.io/version''].orValue('''')
        == ''0.2.0'' ? "bucket.identity bucket.identity.identityProvider bucket.identity.role bucket.identity.serviceAccountName
        notifications notifications.sqs notifications.sqs.queueUrl notifications.webhook notifications.webhook.secretRef
        notifications.webhook.secretRef.name priority rehearse rules.match.regex rules.match.unless rules.match.where"
        : '''').split('' '').filter(field, field != '''' && !(field in object.spec.template.metadata.?annotations[?''objmeta.dev/added-fields''].orValue(object.spec.template.metadata.?labels[?''app.kubernetes.io/version''].orValue('''')
        == ''0.2.0'' ? "bucket.identity bucket.identity.identityProvider bucket.identity.role bucket.identity.serviceAccountName
        notifications notifications.sqs notifications.sqs.queueUrl notifications.webhook notifications.webhook.secretRef
        notifications.webhook.secretRef.name priority rehearse rules.match.regex rules.match.unless rules.match.where"
        : '''').split('' '')))'
    - name: isAllowed
      expression: '''objmeta.dev/fields-in-use'' in oldObject.metadata.?annotations.orValue({}) && ''objmeta.dev/rollback-allowed-until''
        in oldObject.metadata.?annotations.orValue({}) && object.metadata.?managedFields.orValue([]).all(entry,
        !has(entry.time) || timestamp(entry.time) <= timestamp(oldObject.metadata.?annotations.orValue({})[''objmeta.dev/rollback-allowed-until'']))'
    - name: inUse
      expression: variables.dropped.filter(field, field in oldObject.metadata.?annotations.orValue({})['objmeta.dev/fields-in-use'].split('
        '))
    validations:
    - expression: variables.dropped == [] || variables.isAllowed && variables.inUse == []
      messageExpression: 'variables.isAllowed ? ''policies use '' + variables.inUse.join('', '') + '',
        which this version of objmeta lacks, so they would select more than they should. Take these fields
        out of the policies that `objmeta allow-rollback` names, or delete those, and run it again.''
        : ''this version of objmeta lacks '' + variables.dropped.join('', '') + ''. Run `objmeta allow-rollback`,
        which checks that no policy needs them, and try again within ten minutes.'''
- apiVersion: admissionregistration.k8s.io/v1
  metadata:
    name: operator-rollback.objmeta.dev
  kind: ValidatingAdmissionPolicyBinding
  spec:
    policyName: operator-rollback.objmeta.dev
    validationActions:
    - Deny
