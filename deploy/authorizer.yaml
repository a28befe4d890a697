AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: The Avow authorizer, with an example API behind it

Parameters:
  Issuer:
    Type: String
    AllowedPattern: ^https://.+
    Description: The URL of the issuer whose tokens to accept.
  Audiences:
    Type: String
    MinLength: 1
    Description: The API's names, with commas between them.
  RequiredScopes:
    Type: String
    Default: ""
  Condition:
    Type: String
    Default: ""
    Description: CEL over header and claims that must be true.
  LogRetentionDays:
    Type: Number
    Default: 30

Resources:
  Logs:
    Type: AWS::Logs::LogGroup
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  AuthorizerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Action: "sts:AssumeRole", Principal: {Service: lambda.amazonaws.com}}]
      Policies:
        - PolicyName: log
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - {Effect: Allow, Action: ["logs:CreateLogStream", "logs:PutLogEvents"], Resource: !GetAtt Logs.Arn}

  AuthorizerFunction:
    Type: AWS::Serverless::Function
    Properties:
      Runtime: provided.al2023
      Architectures: [arm64]
      Handler: bootstrap
      CodeUri: ../dist/avow-authorizer-linux-arm64.zip
      MemorySize: 128
      Timeout: 10
      Role: !GetAtt AuthorizerRole.Arn
      LoggingConfig: {LogGroup: !Ref Logs}
      Environment:
        Variables:
          AVOW_ISSUER: !Ref Issuer
          ACCEPTED_AUDIENCES: !Ref Audiences
          AVOW_REQUIRED_SCOPES: !Ref RequiredScopes
          TOKEN_VALIDATION_CEL: !Ref Condition
          AVOW_DENY_WITH_401: "true"
          MIN_REFRESH_RATE: "10"

  ExampleApi:
    Type: AWS::Serverless::Api
    Properties:
      StageName: example
      Auth:
        DefaultAuthorizer: Avow
        Authorizers:
          Avow:
            FunctionArn: !GetAtt AuthorizerFunction.Arn
            # A cached Allow outlives the token by up to this many seconds.
            Identity: {ReauthorizeEvery: 60}
      DefinitionBody:
        openapi: 3.0.1
        info: {title: avow-example, version: "1"}
        paths:
          /hello:
            get:
              responses:
                "200": {description: Who the caller is}
              x-amazon-apigateway-integration:
                type: mock
                requestTemplates: {application/json: '{"statusCode": 200}'}
                responses:
                  default:
                    statusCode: "200"
                    responseTemplates: {application/json: $context.authorizer.jwtClaims}

Outputs:
  AuthorizerArn:
    Value: !GetAtt AuthorizerFunction.Arn
  ExampleUrl:
    Value: !Sub https://${ExampleApi}.execute-api.${AWS::Region}.${AWS::URLSuffix}/example/hello
