AllCops:
  TargetRubyVersion: 3.0
  NewCops: enable
  SuggestExtensions: false
  Exclude:
    - target/**/*
    # Settings files keep the style of the gitlab.rb that they are pasted into.
    - config/*.rb
    # It is generated from files that are checked.
    - clients/ruby/lib/posse/store.rb

Style/StringLiterals:
  EnforcedStyle: double_quotes
Style/StringLiteralsInInterpolation:
  EnforcedStyle: double_quotes
Style/AccessModifierDeclarations:
  Enabled: false

# A host must see every error that a job can raise, as Sidekiq does.
Lint/RescueException:
  Enabled: false

# Files are named for the Sidekiq version that they serve.
Naming/VariableNumber:
  Enabled: false

Metrics/AbcSize:
  Max: 30
Metrics/MethodLength:
  Max: 16
Metrics/CyclomaticComplexity:
  Max: 10
Metrics/PerceivedComplexity:
  Max: 10
Metrics/ClassLength:
  Max: 140
Metrics/ParameterLists:
  CountKeywordArgs: false
