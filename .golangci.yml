version: "2"

run:
  build-tags: [pebblegozstd, stepclock]

linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - gocognit
    - gocritic
    - lll
    - nilerr
    - revive
    - unconvert
  settings:
    lll:
      line-length: 120
    gocognit:
      min-complexity: 30
    revive:
      # Naming a rule turns off all that are not named.
      rules:
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,testing.TB"
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: errorf
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code
        - name: var-declaration
  exclusions:
    rules:
      - linters: [lll]
        source: '`(json|query|path|header):' # a struct tag cannot be broken
    presets:
      - std-error-handling

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable:
    - gofmt
