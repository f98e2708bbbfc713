# Generated from operator/objmeta/policy by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: objectmetadatapolicies.objmeta.dev
  annotations:
    objmeta.dev/added-fields: bucket.identity bucket.identity.identityProvider bucket.identity.role bucket.identity.serviceAccountName
      cdn cdn.endpoint cdn.id cdn.keyPrefix cdn.maxPaths cdn.provider cdn.secretRef cdn.secretRef.name
      cdn.tokenHeader cdn.url notifications notifications.sqs notifications.sqs.queueUrl notifications.webhook
      notifications.webhook.secretRef notifications.webhook.secretRef.name priority readContent rehearse
      rules.match.hashed rules.match.regex rules.match.unless rules.match.where
spec:
  group: objmeta.dev
  scope: Namespaced
  names:
    kind: ObjectMetadataPolicy
    plural: objectmetadatapolicies
    singular: objectmetadatapolicy
    shortNames:
    - omp
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Provider
      type: string
      jsonPath: .spec.bucket.provider
      priority: 1
    - name: Bucket
      type: string
      jsonPath: .spec.bucket.name
      priority: 0
    - name: Mode
      type: string
      jsonPath: .spec.mode
      priority: 0
    - name: Suspended
      type: boolean
      jsonPath: .spec.suspend
      priority: 1
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
      priority: 0
    - name: InSync
      type: string
      jsonPath: .status.conditions[?(@.type=="InSync")].status
      priority: 0
    - name: Served
      type: string
      jsonPath: .status.conditions[?(@.type=="Served")].status
      priority: 1
    - name: Objects
      type: integer
      jsonPath: .status.objects.selected
      priority: 1
    - name: Last-Pass
      type: date
      jsonPath: .status.lastPassTime
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    - name: Status
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 0
    schema:
      openAPIV3Schema:
        description: Declares the metadata of a bucket's objects.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            description: The declared metadata.
            properties:
              bucket:
                description: Where the objects are.
                properties:
                  provider:
                    default: obs
                    description: The API that the bucket speaks.
                    enum:
                    - obs
                    - swift
                    - s3
                    type: string
                  name:
                    description: The bucket, or the Swift container.
                    maxLength: 255
                    minLength: 1
                    type: string
                  endpoint:
                    description: The store's address, without the bucket's name. No scheme means https.
                      Swift takes its address from the Secret instead.
                    maxLength: 270
                    type: string
                    x-kubernetes-validations:
                    - message: must be a host with an optional port and http:// or https://, and no path
                        or password
                      rule: self.matches(r'''^(https?://)?([A-Za-z0-9_][A-Za-z0-9_.-]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?/?$''')
                  region:
                    description: The S3 signing region, or the region in Swift's catalog.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a region's name, like eu-west-1
                      rule: self.matches(r'''^[A-Za-z0-9][A-Za-z0-9_ -]*$''')
                  addressing:
                    default: auto
                    description: Where the bucket's name goes in a URL. auto is path for an IP address
                      or localhost, else virtualHost. With customDomain, the endpoint is the bucket's
                      own domain.
                    enum:
                    - auto
                    - virtualHost
                    - path
                    - customDomain
                    type: string
                  requesterPays:
                    default: false
                    description: Accept the charges of a requester-pays bucket.
                    type: boolean
                  secretRef:
                    description: The credentials. The operator needs this or identity; the CLI finds its
                      own.
                    properties:
                      name:
                        description: Name of a Secret in the policy's own namespace.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: 'must be a Kubernetes name: lower-case letters, digits, dots and hyphens'
                          rule: self.matches(r'''^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$''')
                    required:
                    - name
                    type: object
                  identity:
                    description: Short-lived keys for a ServiceAccount. A secretRef then gives only ca.crt
                      and OBS_SSE_C_KEY.
                    properties:
                      serviceAccountName:
                        description: A ServiceAccount of the policy's namespace, whose tokens the operator
                          is granted.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: 'must be a Kubernetes name: lower-case letters, digits, dots and hyphens'
                          rule: self.matches(r'''^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$''')
                      identityProvider:
                        description: 'On OBS: the IAM identity provider that trusts the cluster.'
                        maxLength: 64
                        type: string
                        x-kubernetes-validations:
                        - message: must be the name of an identity provider in IAM
                          rule: self.matches(r'''^[A-Za-z0-9_.-]+$''')
                      role:
                        description: 'On S3: the role to assume.'
                        maxLength: 2048
                        type: string
                        x-kubernetes-validations:
                        - message: must be an ARN, like arn:aws:iam::123456789012:role/web
                          rule: self.matches(r'''^arn:[!-~]+$''')
                    required:
                    - serviceAccountName
                    type: object
                required:
                - name
                type: object
                x-kubernetes-validations:
                - fieldPath: .identity
                  message: identity needs identityProvider on OBS, or role on S3, and not both; Swift
                    has none
                  rule: '!has(self.identity) || has(self.identity.identityProvider) != has(self.identity.role)
                    && self.provider == (has(self.identity.role) ? ''s3'' : ''obs'')'
              selector:
                description: Which objects the policy is for. All of them, if left out.
                minProperties: 1
                properties:
                  prefix:
                    description: List only the keys that start with this text.
                    maxLength: 1024
                    type: string
                  include:
                    description: Globs, of which a key must match one.
                    items:
                      maxLength: 1024
                      minLength: 1
                      pattern: (?s)^(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\])*\})*\})*\})*$
                      type: string
                    maxItems: 100
                    minItems: 1
                    type: array
                  exclude:
                    description: Globs, of which a key must match none.
                    items:
                      maxLength: 1024
                      minLength: 1
                      pattern: (?s)^(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\])*\})*\})*\})*$
                      type: string
                    maxItems: 100
                    type: array
                  objects:
                    description: These objects, instead of a listing. A missing one fails.
                    items:
                      properties:
                        key:
                          description: The object's whole key.
                          maxLength: 1024
                          minLength: 1
                          type: string
                        versionId:
                          description: One version of the object, instead of the latest.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - key
                      type: object
                    maxItems: 1000
                    minItems: 1
                    type: array
                type: object
                x-kubernetes-validations:
                - fieldPath: .objects
                  message: objects takes the place of a listing; remove prefix, include and exclude
                  rule: '!has(self.objects) || !(has(self.prefix) || has(self.include) || has(self.exclude))'
              rules:
                description: What the metadata should be. For each field, the last matching rule that
                  names it wins.
                items:
                  properties:
                    match:
                      description: Which of the selected objects the rule is for. All of them, if left
                        out.
                      minProperties: 1
                      properties:
                        include:
                          description: Globs, of which the whole key must match one. One without a / matches
                            the last segment.
                          items:
                            maxLength: 1024
                            minLength: 1
                            pattern: (?s)^(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\])*\})*\})*\})*$
                            type: string
                          maxItems: 100
                          minItems: 1
                          type: array
                        exclude:
                          description: Globs, of which the key must match none.
                          items:
                            maxLength: 1024
                            minLength: 1
                            pattern: (?s)^(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\])*\})*\})*\})*$
                            type: string
                          maxItems: 100
                          type: array
                        minSize:
                          description: The smallest size that matches, like 10Mi.
                          maxLength: 24
                          minimum: 0
                          pattern: ^[0-9]{1,15}(\.[0-9]{1,3})?([kMGT]|[KMGT]i)?$
                          x-kubernetes-int-or-string: true
                        maxSize:
                          description: The largest size that matches, like 10Mi.
                          maxLength: 24
                          minimum: 0
                          pattern: ^[0-9]{1,15}(\.[0-9]{1,3})?([kMGT]|[KMGT]i)?$
                          x-kubernetes-int-or-string: true
                        regex:
                          description: An RE2 expression, searched anywhere in the key. Its named groups,
                            like (?P<team>[^/]+), are variables in this rule.
                          maxLength: 1024
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - message: is not an RE2 expression
                            rule: '''''.matches(self) == ''''.matches(self)'
                        hashed:
                          description: Whether the name of a script, style sheet, font or picture carries
                            a build's content hash, like app.3f2a9c1e.js. Never true of a page or a service
                            worker.
                          type: boolean
                        where:
                          additionalProperties:
                            maxLength: 1024
                            pattern: (?s)^(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\])*\})*\})*\})*$
                            type: string
                          description: Fields, named as in remove, with globs that their values must all
                            match, as the rules before left them. Case is ignored, * crosses /, and an
                            absent field is the empty text.
                          maxProperties: 20
                          minProperties: 1
                          type: object
                          x-kubernetes-validations:
                          - message: names something that is not a field; write a name as in `set`, metadata.KEY
                              or tags.KEY
                            rule: self.all(k, k.matches(r'''^(cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|deleteAfter|metadata\.[A-Za-z0-9!#$%&'*+.^_`|~-]+|tags\.[^[:cntrl:]]+)$'''))
                        unless:
                          additionalProperties:
                            maxLength: 1024
                            pattern: (?s)^(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]|\{(?:[^\\\[{}]|\\.|\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\])*\})*\})*\})*$
                            type: string
                          description: Like where, but none may match.
                          maxProperties: 20
                          minProperties: 1
                          type: object
                          x-kubernetes-validations:
                          - message: names something that is not a field; write a name as in `set`, metadata.KEY
                              or tags.KEY
                            rule: self.all(k, k.matches(r'''^(cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|deleteAfter|metadata\.[A-Za-z0-9!#$%&'*+.^_`|~-]+|tags\.[^[:cntrl:]]+)$'''))
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .minSize
                        message: minSize is above maxSize, so nothing can match
                        rule: '!has(self.minSize) || !has(self.maxSize) || type(self.minSize) != int ||
                          type(self.maxSize) != int || int(self.minSize) <= int(self.maxSize)'
                    set:
                      description: Fields to enforce. Values may hold $(key), $(basename), $(ext), $(filename),
                        a stored field like $(metadata.KEY), and the named groups of match.regex.
                      minProperties: 1
                      properties:
                        cacheControl:
                          description: The Cache-Control header.
                          maxLength: 2048
                          type: string
                          x-kubernetes-validations:
                          - message: must not hold a line break or control character; keep it on one line,
                              or fold it with >-
                            rule: '!self.matches(r''''''[[:cntrl:]]'''''')'
                          - message: must not be empty; to delete a field, name it in `remove`
                            rule: self.matches(r'''[^ ]''')
                          - message: may hold only $(key), $(basename), $(ext), $(filename), a stored
                              field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                              write $$( for a literal $(
                            rule: self.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                          - message: must be ASCII
                            rule: '!self.matches(r''''''[^[:ascii:]]'''''')'
                        contentDisposition:
                          description: The Content-Disposition header. A non-ASCII file name becomes filename*.
                          maxLength: 2048
                          type: string
                          x-kubernetes-validations:
                          - message: must not hold a line break or control character; keep it on one line,
                              or fold it with >-
                            rule: '!self.matches(r''''''[[:cntrl:]]'''''')'
                          - message: must not be empty; to delete a field, name it in `remove`
                            rule: self.matches(r'''[^ ]''')
                          - message: may hold only $(key), $(basename), $(ext), $(filename), a stored
                              field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                              write $$( for a literal $(
                            rule: self.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                        contentEncoding:
                          description: The Content-Encoding header, or auto to take it from a suffix like
                            .css.gz. The content itself is not encoded.
                          maxLength: 2048
                          type: string
                          x-kubernetes-validations:
                          - message: must not hold a line break or control character; keep it on one line,
                              or fold it with >-
                            rule: '!self.matches(r''''''[[:cntrl:]]'''''')'
                          - message: must not be empty; to delete a field, name it in `remove`
                            rule: self.matches(r'''[^ ]''')
                          - message: may hold only $(key), $(basename), $(ext), $(filename), a stored
                              field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                              write $$( for a literal $(
                            rule: self.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                          - message: must be ASCII
                            rule: '!self.matches(r''''''[^[:ascii:]]'''''')'
                        contentLanguage:
                          description: The Content-Language header.
                          maxLength: 2048
                          type: string
                          x-kubernetes-validations:
                          - message: must not hold a line break or control character; keep it on one line,
                              or fold it with >-
                            rule: '!self.matches(r''''''[[:cntrl:]]'''''')'
                          - message: must not be empty; to delete a field, name it in `remove`
                            rule: self.matches(r'''[^ ]''')
                          - message: may hold only $(key), $(basename), $(ext), $(filename), a stored
                              field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                              write $$( for a literal $(
                            rule: self.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                          - message: must be ASCII
                            rule: '!self.matches(r''''''[^[:ascii:]]'''''')'
                        contentType:
                          description: The Content-Type header, or auto to take it from the key's extension.
                            With auto; charset=utf-8, text types get that charset.
                          maxLength: 2048
                          type: string
                          x-kubernetes-validations:
                          - message: must not hold a line break or control character; keep it on one line,
                              or fold it with >-
                            rule: '!self.matches(r''''''[[:cntrl:]]'''''')'
                          - message: must not be empty; to delete a field, name it in `remove`
                            rule: self.matches(r'''[^ ]''')
                          - message: may hold only $(key), $(basename), $(ext), $(filename), a stored
                              field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                              write $$( for a literal $(
                            rule: self.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                          - message: must be ASCII
                            rule: '!self.matches(r''''''[^[:ascii:]]'''''')'
                          - message: must be auto, or a media type like text/html, or auto; charset=utf-8
                            rule: self.matches(r'''^auto( *; *charset=[A-Za-z0-9._:-]+)?$|./.|^\$\((contentType\)|\w+\.)''')
                        expires:
                          description: The Expires header, as an HTTP date or RFC 3339. It is for caches
                            and deletes nothing.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: must be a time like 2030-01-31T00:00:00Z or Thu, 31 Jan 2030 00:00:00
                              GMT
                            rule: self.matches(r'''^([12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)|[A-Za-z]{3},
                              \d\d? [A-Za-z]{3} [12]\d{3} \d\d:\d\d:\d\d GMT)$''')
                          - message: is not a date of the calendar
                            rule: '!self.matches(r''^[12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)$'')
                              || timestamp(self) == timestamp(self)'
                        websiteRedirectLocation:
                          description: Where the bucket's website redirects requests for the object.
                          maxLength: 2048
                          type: string
                          x-kubernetes-validations:
                          - message: must not hold a line break or control character; keep it on one line,
                              or fold it with >-
                            rule: '!self.matches(r''''''[[:cntrl:]]'''''')'
                          - message: must not be empty; to delete a field, name it in `remove`
                            rule: self.matches(r'''[^ ]''')
                          - message: may hold only $(key), $(basename), $(ext), $(filename), a stored
                              field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                              write $$( for a literal $(
                            rule: self.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                          - message: must start with /, http:// or https://
                            rule: self.matches(r'''^(/|https?://|\$\((websiteRedirectLocation\)|\w+\.))''')
                        storageClass:
                          description: The storage class, by the provider's name for it.
                          maxLength: 32
                          type: string
                        metadata:
                          additionalProperties:
                            allOf:
                            - pattern: ^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$
                            - pattern: '[^ ]'
                            maxLength: 8192
                            pattern: ^[^[:cntrl:]]*$
                            type: string
                          description: Custom metadata. Keys are stored in lower case.
                          maxProperties: 100
                          minProperties: 1
                          type: object
                          x-kubernetes-validations:
                          - message: a custom key is 1 to 128 ASCII letters, digits and signs like - and
                              . without spaces
                            rule: self.all(k, !k.matches(r'''^$|.{129}|[^A-Za-z0-9!#$%&'*+.^_`|~-]'''))
                          - message: a standard header is not a custom key; put it directly under `set`,
                              as one of cacheControl, contentDisposition, contentEncoding, contentLanguage,
                              contentType, expires
                            rule: self.all(k, !k.matches(r'''(?i)^(cache[-_]?control|content[-_]?disposition|content[-_]?encoding|content[-_]?language|content[-_]?type|expires)$'''))
                          - message: write a custom key without its x-...-meta- prefix
                            rule: self.all(k, !k.matches(r'''(?i)^x-(obs|amz|object)-meta-'''))
                        tags:
                          additionalProperties:
                            allOf:
                            - pattern: ^([^$]|\$+($|[^$(])|\$\$+\(|\$\((\w+|(?:metadata|tags|row)\.[^();"]+)\))*$
                            maxLength: 256
                            pattern: ^[^[:cntrl:]]*$
                            type: string
                          description: Object tags.
                          maxProperties: 10
                          minProperties: 1
                          type: object
                          x-kubernetes-validations:
                          - message: a tag key must not be empty, start or end with a space, or hold a
                              line break
                            rule: self.all(k, !k.matches(r'''^$|^ | $|[[:cntrl:]]'''))
                        deleteAt:
                          description: 'Swift only: have the object DELETED at this time.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: must be a time like 2030-01-31T00:00:00Z or Thu, 31 Jan 2030 00:00:00
                              GMT
                            rule: self.matches(r'''^([12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)|[A-Za-z]{3},
                              \d\d? [A-Za-z]{3} [12]\d{3} \d\d:\d\d:\d\d GMT)$''')
                          - message: is not a date of the calendar
                            rule: '!self.matches(r''^[12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)$'')
                              || timestamp(self) == timestamp(self)'
                        deleteAfter:
                          description: 'Swift only: have the object DELETED this long after it is first
                            seen, or sooner if it already expires sooner.'
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration like 30s, 10m, 1h30m or 7d
                            rule: self.matches(r'''^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,9}s)?$''')
                          - message: must be at least 1s
                            rule: self.matches(r'''[1-9]''')
                      type: object
                      x-kubernetes-validations:
                      - message: give deleteAt or deleteAfter, not both
                        rule: '!(has(self.deleteAt) && has(self.deleteAfter))'
                    remove:
                      description: 'Fields to delete: names as in set, metadata.KEY or tags.KEY.'
                      items:
                        maxLength: 140
                        pattern: ^(cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|deleteAfter|metadata|tags|metadata\.[A-Za-z0-9!#$%&'*+.^_`|~-]+|tags\.[^[:cntrl:]]+)$
                        type: string
                      maxItems: 100
                      type: array
                  type: object
                  x-kubernetes-validations:
                  - message: a rule needs `set` or `remove`
                    rule: has(self.set) || (has(self.remove) && size(self.remove) > 0)
                  - fieldPath: .remove
                    message: a rule must not set and remove the same field; keep one
                    rule: '!has(self.set) || !has(self.remove) || !(has(self.set.cacheControl) && ''cacheControl''
                      in self.remove || has(self.set.contentDisposition) && ''contentDisposition'' in
                      self.remove || has(self.set.contentEncoding) && ''contentEncoding'' in self.remove
                      || has(self.set.contentLanguage) && ''contentLanguage'' in self.remove || has(self.set.contentType)
                      && ''contentType'' in self.remove || has(self.set.expires) && ''expires'' in self.remove
                      || has(self.set.websiteRedirectLocation) && ''websiteRedirectLocation'' in self.remove
                      || has(self.set.storageClass) && ''storageClass'' in self.remove || has(self.set.deleteAt)
                      && ''deleteAt'' in self.remove || has(self.set.deleteAfter) && ''deleteAfter'' in
                      self.remove || has(self.set.metadata) && self.remove.exists(f, f.startsWith(''metadata.'')
                      && f.substring(9) in self.set.metadata) || has(self.set.tags) && self.remove.exists(f,
                      f.startsWith(''tags.'') && f.substring(5) in self.set.tags))'
                  - fieldPath: .set
                    message: cacheControl may hold only $(key), $(basename), $(ext), $(filename), a stored
                      field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex; write
                      $$( for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.cacheControl)
                      || self.set.cacheControl.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                  - fieldPath: .set
                    message: contentDisposition may hold only $(key), $(basename), $(ext), $(filename),
                      a stored field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                      write $$( for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.contentDisposition)
                      || self.set.contentDisposition.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                  - fieldPath: .set
                    message: contentEncoding may hold only $(key), $(basename), $(ext), $(filename), a
                      stored field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                      write $$( for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.contentEncoding)
                      || self.set.contentEncoding.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                  - fieldPath: .set
                    message: contentLanguage may hold only $(key), $(basename), $(ext), $(filename), a
                      stored field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                      write $$( for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.contentLanguage)
                      || self.set.contentLanguage.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                  - fieldPath: .set
                    message: contentType may hold only $(key), $(basename), $(ext), $(filename), a stored
                      field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex; write
                      $$( for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.contentType)
                      || self.set.contentType.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                  - fieldPath: .set
                    message: websiteRedirectLocation may hold only $(key), $(basename), $(ext), $(filename),
                      a stored field like $(metadata.KEY), $(row.NAME) and the named groups of match.regex;
                      write $$( for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.websiteRedirectLocation)
                      || self.set.websiteRedirectLocation.matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$''')
                  - fieldPath: .set
                    message: tags may hold only $(key), $(basename), $(ext), $(filename), a stored field
                      like $(metadata.KEY), $(row.NAME) and the named groups of match.regex; write $$(
                      for a literal $(
                    rule: has(self.match) && has(self.match.regex) || !has(self.set) || !has(self.set.tags)
                      || self.set.tags.all(k, self.set.tags[k].matches(r'''^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext|filename|cacheControl|contentDisposition|contentEncoding|contentLanguage|contentType|expires|websiteRedirectLocation|storageClass|deleteAt|(?:metadata|tags|row)\.[^();"]+)\))*$'''))
                maxItems: 100
                minItems: 1
                type: array
              directive:
                default: REPLACE_NEW
                description: REPLACE_NEW keeps what the rules do not name. REPLACE deletes it, except
                  for content type, content encoding, storage class, tags and expiry.
                enum:
                - REPLACE_NEW
                - REPLACE
                type: string
              mode:
                default: Enforce
                description: Audit reports drift and sends no write.
                enum:
                - Enforce
                - Audit
                type: string
              suspend:
                default: false
                description: Run no passes, and stop the one under way.
                type: boolean
              interval:
                default: 10m
                description: The time between passes.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration like 30s, 10m, 1h30m or 7d
                  rule: self.matches(r'''^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,9}s)?$''')
                - message: must be at least 1s
                  rule: self.matches(r'''[1-9]''')
              fullScanInterval:
                default: 24h
                description: Every object is read again at least this often, even if the listing shows
                  no change.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration like 30s, 10m, 1h30m or 7d
                  rule: self.matches(r'''^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,9}s)?$''')
                - message: must be at least 1s
                  rule: self.matches(r'''[1-9]''')
              limits:
                default: {}
                description: Ceilings on load and on change.
                properties:
                  concurrency:
                    default: 64
                    description: The most requests in flight. Throttling by the store lowers it for a
                      while.
                    maximum: 1024
                    minimum: 1
                    type: integer
                  requestsPerSecond:
                    description: The most requests a second.
                    maximum: 1000000
                    minimum: 0.1
                    type: number
                  maxChanges:
                    description: The most objects changed in one pass, and by the operator in one interval.
                      The rest count as drifted.
                    maximum: 1000000000
                    minimum: 0
                    type: integer
                type: object
              journal:
                description: Where to record the previous values before each write, for `objmeta undo`.
                properties:
                  prefix:
                    description: The folder for the journal's objects. The policy selects nothing in it.
                    maxLength: 512
                    type: string
                    x-kubernetes-validations:
                    - message: must be a folder, like .objmeta/journal/
                      rule: self.matches(r'''^[^/[:cntrl:]][^[:cntrl:]]*$''')
                  bucket:
                    description: Another bucket, with the same endpoint and credentials. The policy's
                      own, if left out.
                    maxLength: 255
                    minLength: 1
                    type: string
                required:
                - prefix
                type: object
              parallelism:
                default: 1
                description: Above 1, full passes run as an Indexed Job of that many pods.
                maximum: 256
                minimum: 1
                type: integer
              priority:
                default: 0
                description: In a conflict with a policy of the same namespace, the higher wins, then
                  the older.
                maximum: 1000000
                minimum: -1000000
                type: integer
              rehearse:
                default: true
                description: Where an edit is a copy, try each kind of edit first on a scratch object,
                  which is then deleted. Without that, a faulty store can harm one real object before
                  it is noticed.
                type: boolean
              readContent:
                description: Let auto see an object's first 4 KiB, where they could change its type or
                  encoding. That takes one more request for such an object.
                type: boolean
              notifications:
                description: How the operator hears of uploads, to fix them at once. Passes go on beside
                  that.
                minProperties: 1
                properties:
                  webhook:
                    description: Accept POSTs at /hooks/NAMESPACE/NAME, if the chart has webhook.enabled.
                    properties:
                      secretRef:
                        description: A Secret whose key `token` the sender must show.
                        properties:
                          name:
                            description: Name of a Secret in the policy's own namespace.
                            maxLength: 253
                            type: string
                            x-kubernetes-validations:
                            - message: 'must be a Kubernetes name: lower-case letters, digits, dots and
                                hyphens'
                              rule: self.matches(r'''^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$''')
                        required:
                        - name
                        type: object
                    required:
                    - secretRef
                    type: object
                  sqs:
                    description: Take S3's events from a queue.
                    properties:
                      queueUrl:
                        description: A queue that serves this policy alone. It is read with the bucket's
                          credentials.
                        maxLength: 512
                        type: string
                        x-kubernetes-validations:
                        - message: must be a queue's URL, like https://sqs.eu-west-1.amazonaws.com/123456789012/uploads
                          rule: self.matches(r'''^https?://([A-Za-z0-9_][A-Za-z0-9_.-]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9_.-]+)+$''')
                    required:
                    - queueUrl
                    type: object
                type: object
              cdn:
                description: The caches before the bucket. What is changed is purged there, and checked
                  at the edge.
                items:
                  properties:
                    provider:
                      description: Whose API purges it. http sends PURGE, as Varnish, nginx and Fastly
                        take it.
                      enum:
                      - http
                      - huawei
                      - cloudfront
                      - cloudflare
                      type: string
                    url:
                      description: Where readers get the keys under keyPrefix.
                      maxLength: 512
                      type: string
                      x-kubernetes-validations:
                      - message: must be a URL like https://www.example.com/, percent-encoded, with no
                          query or password
                        rule: self.matches(r'''^https?://([A-Za-z0-9_][A-Za-z0-9_.-]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9_.~%!$&()+,:;=@/-]*)?$''')
                    keyPrefix:
                      description: The folder of the bucket that url leads to. The whole bucket, if left
                        out.
                      maxLength: 1024
                      type: string
                    id:
                      description: CloudFront's distribution, Cloudflare's zone, or Huawei's enterprise
                        project.
                      maxLength: 64
                      type: string
                      x-kubernetes-validations:
                      - message: 'must be the id alone: letters, digits, _ and -'
                        rule: self.matches(r'''^[A-Za-z0-9_-]+$''')
                    secretRef:
                      description: A Secret with the key cdnToken. For huawei and cloudfront, one with
                        access keys, if the bucket's are not to be used.
                      properties:
                        name:
                          description: Name of a Secret in the policy's own namespace.
                          maxLength: 253
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be a Kubernetes name: lower-case letters, digits, dots and
                              hyphens'
                            rule: self.matches(r'''^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$''')
                      required:
                      - name
                      type: object
                    endpoint:
                      description: The API, if not the vendor's own. For http, where PURGE goes if not
                        to url.
                      maxLength: 512
                      type: string
                      x-kubernetes-validations:
                      - message: must be a URL like https://www.example.com/, percent-encoded, with no
                          query or password
                        rule: self.matches(r'''^https?://([A-Za-z0-9_][A-Za-z0-9_.-]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9_.~%!$&()+,:;=@/-]*)?$''')
                    tokenHeader:
                      description: 'For http: the header that carries cdnToken. Authorization, as a bearer,
                        if left out.'
                      maxLength: 64
                      type: string
                      x-kubernetes-validations:
                      - message: must be a header's name, like Fastly-Key
                        rule: self.matches(r'''^[A-Za-z][A-Za-z0-9-]*$''')
                      - message: is a header that HTTP itself needs; choose another, like X-Purge-Token
                        rule: '!self.matches(r''''''(?i)^(host|connection|content-length|transfer-encoding|upgrade|expect)$'''''')'
                    maxPaths:
                      description: The most paths purged for one pass, 500 if left out. Past it, folders
                        are purged instead, where the provider can.
                      maximum: 10000
                      minimum: 1
                      type: integer
                  required:
                  - provider
                  - url
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .id
                    message: cloudfront needs the distribution's id, and cloudflare the zone's
                    rule: has(self.id) || !(self.provider in ['cloudfront', 'cloudflare'])
                  - fieldPath: .tokenHeader
                    message: 'tokenHeader is for provider: http with a secretRef; remove it, or add that'
                    rule: '!has(self.tokenHeader) || self.provider == ''http'' && has(self.secretRef)'
                maxItems: 8
                type: array
            required:
            - bucket
            - rules
            type: object
            x-kubernetes-validations:
            - fieldPath: .notifications
              message: 'sqs is read with the bucket''s credentials, so it needs provider: s3; use webhook'
              rule: '!has(self.notifications) || !has(self.notifications.sqs) || self.bucket.provider
                == ''s3'''
            - fieldPath: .bucket
              message: bucket.name on OBS must be 3 to 63 lower-case letters, digits, dots and hyphens
              rule: self.bucket.provider != 'obs' || (self.bucket.name.matches(r'^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$'))
            - fieldPath: .journal
              message: journal.bucket on OBS must be 3 to 63 lower-case letters, digits, dots and hyphens
              rule: self.bucket.provider != 'obs' || (!has(self.journal) || !has(self.journal.bucket)
                || self.journal.bucket.matches(r'^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$'))
            - fieldPath: .bucket
              message: OBS needs bucket.endpoint
              rule: self.bucket.provider != 'obs' || (has(self.bucket.endpoint))
            - fieldPath: .rules
              message: OBS cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.set) || !has(r.set.deleteAt)))
            - fieldPath: .rules
              message: OBS cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('deleteAt'))))
            - fieldPath: .rules
              message: OBS cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('deleteAt'))))
            - fieldPath: .rules
              message: OBS cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('deleteAt'))))
            - fieldPath: .rules
              message: OBS cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.set) || !has(r.set.deleteAfter)))
            - fieldPath: .rules
              message: OBS cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('deleteAfter'))))
            - fieldPath: .rules
              message: OBS cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('deleteAfter'))))
            - fieldPath: .rules
              message: OBS cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('deleteAfter'))))
            - fieldPath: .rules
              message: storageClass on OBS must be one of STANDARD, WARM, COLD, DEEP_ARCHIVE, INTELLIGENT_TIERING
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.set) || !has(r.set.storageClass)
                || r.set.storageClass in ['STANDARD', 'WARM', 'COLD', 'DEEP_ARCHIVE', 'INTELLIGENT_TIERING']))
            - fieldPath: .rules
              message: custom metadata on OBS is limited to 8192 bytes of keys and values, counted after
                percent-encoding; shorten it
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.set) || !has(r.set.metadata)
                || r.set.metadata.map(k, size(k) + size(r.set.metadata[k])).sum() <= 8192))
            - fieldPath: .rules
              message: OBS allows 10 tags, with keys of 36 and values of 43 characters at most
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.set) || !has(r.set.tags)
                || size(r.set.tags) <= 10 && r.set.tags.all(k, size(k) <= 36 && size(r.set.tags[k]) <=
                43)))
            - fieldPath: .rules
              message: tags on OBS must not hold any of , / | < > = * \
              rule: self.bucket.provider != 'obs' || (self.rules.all(r, !has(r.set) || !has(r.set.tags)
                || r.set.tags.all(k, !k.matches(r'[,/|<>=*\\[:cntrl:]]') && (r.set.tags[k].contains('$(')
                || !r.set.tags[k].matches(r'[,/|<>=*\\[:cntrl:]]')))))
            - fieldPath: .bucket
              message: bucket.name on Swift must be a container name, without a slash
              rule: self.bucket.provider != 'swift' || (self.bucket.name.matches(r'^[^/[:cntrl:]]+$'))
            - fieldPath: .journal
              message: journal.bucket on Swift must be a container name, without a slash
              rule: self.bucket.provider != 'swift' || (!has(self.journal) || !has(self.journal.bucket)
                || self.journal.bucket.matches(r'^[^/[:cntrl:]]+$'))
            - fieldPath: .bucket
              message: Swift takes its address from the Secret; remove bucket.endpoint, addressing and
                requesterPays
              rule: self.bucket.provider != 'swift' || (!has(self.bucket.endpoint) && !self.bucket.requesterPays
                && self.bucket.addressing == 'auto')
            - fieldPath: .selector
              message: Swift cannot edit a given version; remove versionId
              rule: self.bucket.provider != 'swift' || (!has(self.selector) || !has(self.selector.objects)
                || self.selector.objects.all(o, !has(o.versionId)))
            - fieldPath: .rules
              message: Swift cannot store websiteRedirectLocation; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.set) || !has(r.set.websiteRedirectLocation)))
            - fieldPath: .rules
              message: Swift cannot store websiteRedirectLocation; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('websiteRedirectLocation'))))
            - fieldPath: .rules
              message: Swift cannot store websiteRedirectLocation; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('websiteRedirectLocation'))))
            - fieldPath: .rules
              message: Swift cannot store websiteRedirectLocation; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('websiteRedirectLocation'))))
            - fieldPath: .rules
              message: Swift cannot store storageClass; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.set) || !has(r.set.storageClass)))
            - fieldPath: .rules
              message: Swift cannot store storageClass; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('storageClass'))))
            - fieldPath: .rules
              message: Swift cannot store storageClass; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('storageClass'))))
            - fieldPath: .rules
              message: Swift cannot store storageClass; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('storageClass'))))
            - fieldPath: .rules
              message: Swift cannot store tags; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.set) || !has(r.set.tags)))
            - fieldPath: .rules
              message: Swift cannot store tags; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('tags'))))
            - fieldPath: .rules
              message: Swift cannot store tags; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('tags'))))
            - fieldPath: .rules
              message: Swift cannot store tags; take it out of the rule
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('tags'))))
            - fieldPath: .rules
              message: Swift cannot remove contentType; set it instead
              rule: self.bucket.provider != 'swift' || (self.rules.all(r, !has(r.remove) || !('contentType'
                in r.remove)))
            - fieldPath: .bucket
              message: bucket.name on S3 must be 3 or more letters, digits, dots, hyphens and underscores,
                or TENANT:NAME
              rule: self.bucket.provider != 's3' || (self.bucket.name.matches(r'^([A-Za-z0-9_]*:)?[A-Za-z0-9][A-Za-z0-9._-]{2,254}$'))
            - fieldPath: .journal
              message: journal.bucket on S3 must be 3 or more letters, digits, dots, hyphens and underscores,
                or TENANT:NAME
              rule: self.bucket.provider != 's3' || (!has(self.journal) || !has(self.journal.bucket) ||
                self.journal.bucket.matches(r'^([A-Za-z0-9_]*:)?[A-Za-z0-9][A-Za-z0-9._-]{2,254}$'))
            - fieldPath: .bucket
              message: S3 needs bucket.endpoint or bucket.region
              rule: self.bucket.provider != 's3' || (has(self.bucket.endpoint) || has(self.bucket.region))
            - fieldPath: .rules
              message: S3 cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.set) || !has(r.set.deleteAt)))
            - fieldPath: .rules
              message: S3 cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('deleteAt'))))
            - fieldPath: .rules
              message: S3 cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('deleteAt'))))
            - fieldPath: .rules
              message: S3 cannot store deleteAt; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('deleteAt'))))
            - fieldPath: .rules
              message: S3 cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.set) || !has(r.set.deleteAfter)))
            - fieldPath: .rules
              message: S3 cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.remove) || !r.remove.exists(f,
                f.startsWith('deleteAfter'))))
            - fieldPath: .rules
              message: S3 cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.match) || !has(r.match.where)
                || !r.match.where.exists(f, f.startsWith('deleteAfter'))))
            - fieldPath: .rules
              message: S3 cannot store deleteAfter; take it out of the rule
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.match) || !has(r.match.unless)
                || !r.match.unless.exists(f, f.startsWith('deleteAfter'))))
            - fieldPath: .rules
              message: storageClass on S3 must be one of STANDARD, STANDARD_IA, ONEZONE_IA, INTELLIGENT_TIERING,
                GLACIER_IR, GLACIER, DEEP_ARCHIVE, REDUCED_REDUNDANCY
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.set) || !has(r.set.storageClass)
                || r.set.storageClass in ['STANDARD', 'STANDARD_IA', 'ONEZONE_IA', 'INTELLIGENT_TIERING',
                'GLACIER_IR', 'GLACIER', 'DEEP_ARCHIVE', 'REDUCED_REDUNDANCY']))
            - fieldPath: .rules
              message: custom metadata on S3 is limited to 2048 bytes of keys and values, counted after
                percent-encoding; shorten it
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.set) || !has(r.set.metadata)
                || r.set.metadata.map(k, size(k) + size(r.set.metadata[k])).sum() <= 2048))
            - fieldPath: .rules
              message: S3 allows 10 tags, with keys of 128 and values of 256 characters at most
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.set) || !has(r.set.tags)
                || size(r.set.tags) <= 10 && r.set.tags.all(k, size(k) <= 128 && size(r.set.tags[k]) <=
                256)))
            - fieldPath: .rules
              message: 'tags on S3 must not hold symbols other than _ . : / = + - and @'
              rule: self.bucket.provider != 's3' || (self.rules.all(r, !has(r.set) || !has(r.set.tags)
                || r.set.tags.all(k, !k.matches(r'[^\pL\pN\pZ_.:/=+@-]') && (r.set.tags[k].contains('$(')
                || !r.set.tags[k].matches(r'[^\pL\pN\pZ_.:/=+@-]')))))
            - fieldPath: .journal
              message: the journal's folder holds all that the selector lists; give it a folder of its
                own
              rule: '!has(self.journal) || !has(self.selector) || !has(self.selector.prefix) || has(self.journal.bucket)
                && self.journal.bucket != self.bucket.name || !self.selector.prefix.startsWith(self.journal.prefix.endsWith(''/'')
                ? self.journal.prefix : self.journal.prefix + ''/'')'
            - fieldPath: .journal
              message: a custom domain reaches one bucket only; remove journal.bucket
              rule: self.bucket.addressing != 'customDomain' || !has(self.journal) || !has(self.journal.bucket)
                || self.journal.bucket == self.bucket.name
          status:
            description: What the operator has verified.
            properties:
              observedGeneration:
                description: The last generation that the operator has acted on.
                type: integer
              conditions:
                description: Ready, Reconciling and Stalled, in the sense of kstatus; InSync, Served and
                  OutdatedCRD.
                items:
                  properties:
                    type:
                      description: Ready, InSync, Served, Reconciling, Stalled or OutdatedCRD.
                      type: string
                    status:
                      description: Whether the condition holds.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    reason:
                      description: The cause, as one word.
                      type: string
                    message:
                      description: The cause, for people.
                      type: string
                    lastTransitionTime:
                      description: When the status last changed.
                      format: date-time
                      type: string
                    observedGeneration:
                      description: The generation that the condition describes.
                      type: integer
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - lastTransitionTime
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              objects:
                description: The objects of the last complete pass, by outcome.
                properties:
                  selected:
                    description: 'Objects that a rule matches: the sum of the other five counts.'
                    type: integer
                  inSync:
                    description: Objects that needed no change.
                    type: integer
                  corrected:
                    description: Objects that were changed, and read again to verify the change.
                    type: integer
                  drifted:
                    description: Objects that differ and were left so, by Audit or limits.maxChanges.
                    type: integer
                  skipped:
                    description: Objects that differ and cannot be changed safely.
                    type: integer
                  failed:
                    description: Objects that could not be read, written or verified.
                    type: integer
                type: object
              findings:
                description: Up to 20 objects that were not in sync in the last pass, failures first.
                items:
                  properties:
                    key:
                      description: The object's key.
                      type: string
                    outcome:
                      description: What became of the object.
                      enum:
                      - corrected
                      - drifted
                      - skipped
                      - failed
                      type: string
                    reason:
                      description: The cause, as one word.
                      type: string
                    message:
                      description: The cause, for people.
                      type: string
                    changes:
                      description: The first fields that differed.
                      items:
                        properties:
                          field:
                            description: The field, named as in a rule.
                            type: string
                          from:
                            description: The value that was found, shortened. Left out if there was none.
                            type: string
                          to:
                            description: The declared value, shortened. Left out for a removal.
                            type: string
                        required:
                        - field
                        type: object
                      type: array
                  required:
                  - key
                  - outcome
                  type: object
                type: array
              rules:
                description: How many objects each rule matched in the last complete pass, by key and
                  size.
                items:
                  type: integer
                type: array
              warnings:
                description: Up to 20 things in the spec that are valid, and almost surely not meant.
                items:
                  type: string
                type: array
              lastPassTime:
                description: When the last complete pass ended.
                format: date-time
                type: string
              nextPassTime:
                description: When the next pass or retry is due. Absent if none is, until an edit or a
                  request.
                format: date-time
                type: string
              lastHandledReconcileAt:
                description: The last value of the reconcile.objmeta.dev/requestedAt annotation that was
                  acted on.
                type: string
              notifications:
                description: How spec.notifications is doing.
                properties:
                  webhookPath:
                    description: Where to POST. Absent until the token is accepted.
                    type: string
                  lastReceivedTime:
                    description: When the last notification came, within a few seconds.
                    format: date-time
                    type: string
                  message:
                    description: What is wrong, if anything.
                    type: string
                type: object
              progress:
                description: How far a long pass has come. Absent between passes.
                properties:
                  objects:
                    description: The objects, by outcome.
                    properties:
                      selected:
                        description: 'Objects that a rule matches: the sum of the other five counts.'
                        type: integer
                      inSync:
                        description: Objects that needed no change.
                        type: integer
                      corrected:
                        description: Objects that were changed, and read again to verify the change.
                        type: integer
                      drifted:
                        description: Objects that differ and were left so, by Audit or limits.maxChanges.
                        type: integer
                      skipped:
                        description: Objects that differ and cannot be changed safely.
                        type: integer
                      failed:
                        description: Objects that could not be read, written or verified.
                        type: integer
                    type: object
                  findings:
                    description: Up to 20 objects that were not in sync, failures first.
                    items:
                      properties:
                        key:
                          description: The object's key.
                          type: string
                        outcome:
                          description: What became of the object.
                          enum:
                          - corrected
                          - drifted
                          - skipped
                          - failed
                          type: string
                        reason:
                          description: The cause, as one word.
                          type: string
                        message:
                          description: The cause, for people.
                          type: string
                        changes:
                          description: The first fields that differed.
                          items:
                            properties:
                              field:
                                description: The field, named as in a rule.
                                type: string
                              from:
                                description: The value that was found, shortened. Left out if there was
                                  none.
                                type: string
                              to:
                                description: The declared value, shortened. Left out for a removal.
                                type: string
                            required:
                            - field
                            type: object
                          type: array
                      required:
                      - key
                      - outcome
                      type: object
                    type: array
                  reverted:
                    description: Objects that were corrected yet again, because another writer keeps undoing
                      the change.
                    type: integer
                  rules:
                    description: How many objects each rule has matched.
                    items:
                      type: integer
                    type: array
                  sightings:
                    description: 'For the operator''s own use: which globs have matched an object.'
                    pattern: ^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]=)?$
                    type: string
                  generation:
                    description: The generation that the pass is for.
                    type: integer
                  request:
                    description: The value of the requestedAt annotation when the pass began.
                    type: string
                  checkpoint:
                    description: Every key up to this one is done and counted, percent-encoded. A restart
                      goes on here.
                    type: string
                  changesMade:
                    description: How much of limits.maxChanges the pass has used.
                    type: integer
                  job:
                    description: The Job that runs the pass, if parallelism is above 1.
                    type: string
                  elders:
                    description: A digest of each policy that the Job gives way to.
                    items:
                      type: string
                    type: array
                required:
                - generation
                type: object
              schedule:
                description: 'For the operator''s own use: all that it needs to go on after a restart.'
                properties:
                  basis:
                    description: A digest of the bucket, selection, rules, directive and mode that the
                      rest is valid for.
                    type: string
                  isSurveyed:
                    description: Whether a full pass has ended.
                    type: boolean
                  passId:
                    description: The last pass, as the journal names it.
                    type: string
                  passEndedAt:
                    description: When the last complete pass ended.
                    type: number
                  rotatedAt:
                    description: When the last share of the objects had its turn to be read again.
                    type: number
                  triedAt:
                    description: When the last pass or retry ended, however it did.
                    type: number
                  failures:
                    description: How many of those in a row have stopped, or left objects to retry.
                    type: integer
                  retryKeys:
                    description: The objects to retry, percent-encoded. With none, a retry is a routine
                      pass.
                    items:
                      type: string
                    type: array
                  changes:
                    description: What counts against limits.maxChanges.
                    items:
                      properties:
                        count:
                          description: How many objects were changed, or may be by a pass under way.
                          type: integer
                        at:
                          description: When the last of them was. Absent while there may be more.
                          type: number
                      required:
                      - count
                      type: object
                    type: array
                  queuedKeys:
                    description: The other keys in the work queue, percent-encoded.
                    items:
                      type: string
                    type: array
                  isTakingKeys:
                    description: Whether the work queue may hold more, which a crash would lose.
                    type: boolean
                  missedKeysAt:
                    description: Since when an early pass is owed, as for keys that were lost or given
                      up.
                    type: number
                  purges:
                    description: What is owed to the CDNs, or is about to be written. A restart purges
                      all of it.
                    properties:
                      keys:
                        description: Whole keys, percent-encoded.
                        items:
                          type: string
                        type: array
                      prefixes:
                        description: Each stands for all the keys that start with it, percent-encoded.
                        items:
                          type: string
                        type: array
                    type: object
                  jobPurges:
                    description: What is owed once the Job has ended, unless its pods say what they wrote.
                    properties:
                      keys:
                        description: Whole keys, percent-encoded.
                        items:
                          type: string
                        type: array
                      prefixes:
                        description: Each stands for all the keys that start with it, percent-encoded.
                        items:
                          type: string
                        type: array
                    type: object
                  request:
                    description: A value of the requestedAt annotation that was seen, and is not yet handled.
                    type: string
                  elders:
                    description: A digest of each policy that outranks this one.
                    items:
                      type: string
                    type: array
                  keptJob:
                    description: The last Job that has ended. It stays, for the logs of its pods.
                    type: string
                  secretVersion:
                    description: The Secret's resourceVersion, and the grant of an identity, when they
                      were last tried.
                    type: string
                  bucket:
                    description: A digest of spec.bucket, for which the next three are valid.
                    type: string
                  location:
                    description: The bucket's address.
                    type: string
                  countsInConflicts:
                    description: Whether the credentials have worked, and not been refused since.
                    type: boolean
                  secretMissingSince:
                    description: After an hour without its Secret, the policy no longer counts in conflicts.
                    type: number
                  ledger:
                    description: What routine passes need not read. Absent for up to 1,000 objects, which
                      are all read.
                    properties:
                      parts:
                        description: For each of 1,024 parts of the key space, a digest of the known entries
                          of the listing.
                        type: string
                      newest:
                        description: The latest time of any of them.
                        type: string
                      lastKey:
                        description: The last of their keys, percent-encoded.
                        type: string
                      nextSlot:
                        description: The part that the rotation reads next.
                        type: integer
                      boundaries:
                        description: A few keys from all over the listing, so that it can be fetched in
                          ranges.
                        items:
                          type: string
                        type: array
                    required:
                    - parts
                    type: object
                type: object
            type: object
            default:
              observedGeneration: -1
