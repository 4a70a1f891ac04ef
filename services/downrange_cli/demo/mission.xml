<?xml version="1.0" encoding="UTF-8"?>
<SpaceSystem name="Demo" xmlns="http://www.omg.org/spec/XTCE/20180204">
  <TelemetryMetaData>
    <ParameterTypeSet>
      <IntegerParameterType name="U2" signed="false"><IntegerDataEncoding sizeInBits="2"/></IntegerParameterType>
      <IntegerParameterType name="U5" signed="false"><IntegerDataEncoding sizeInBits="5"/></IntegerParameterType>
      <IntegerParameterType name="U11" signed="false"><IntegerDataEncoding sizeInBits="11"/></IntegerParameterType>
      <IntegerParameterType name="U14" signed="false"><IntegerDataEncoding sizeInBits="14"/></IntegerParameterType>
      <IntegerParameterType name="U16" signed="false"><IntegerDataEncoding sizeInBits="16"/></IntegerParameterType>
      <AbsoluteTimeParameterType name="Clock">
        <Encoding units="seconds"><IntegerDataEncoding sizeInBits="32"/></Encoding>
        <ReferenceTime><Epoch>UNIX</Epoch></ReferenceTime>
      </AbsoluteTimeParameterType>
      <FloatParameterType name="Volts" sizeInBits="64">
        <UnitSet><Unit>V</Unit></UnitSet>
        <IntegerDataEncoding sizeInBits="16">
          <DefaultCalibrator>
            <PolynomialCalibrator><Term coefficient="0.0009765625" exponent="1"/></PolynomialCalibrator>
          </DefaultCalibrator>
        </IntegerDataEncoding>
        <DefaultAlarm minViolations="2">
          <StaticAlarmRanges>
            <WarningRange minInclusive="25.5" maxInclusive="29"/>
            <CriticalRange minInclusive="24" maxInclusive="30"/>
          </StaticAlarmRanges>
        </DefaultAlarm>
      </FloatParameterType>
      <IntegerParameterType name="Milliamps" signed="true">
        <UnitSet><Unit>mA</Unit></UnitSet>
        <IntegerDataEncoding sizeInBits="16" encoding="twosComplement"/>
      </IntegerParameterType>
      <FloatParameterType name="Celsius">
        <UnitSet><Unit>degC</Unit></UnitSet>
        <FloatDataEncoding sizeInBits="32"/>
      </FloatParameterType>
      <EnumeratedParameterType name="Mode">
        <IntegerDataEncoding sizeInBits="7"/>
        <EnumerationList>
          <Enumeration value="0" label="CRUISE"/>
          <Enumeration value="1" label="SCIENCE"/>
          <Enumeration value="2" label="DOWNLINK"/>
        </EnumerationList>
      </EnumeratedParameterType>
      <BooleanParameterType name="Flag"><IntegerDataEncoding sizeInBits="1"/></BooleanParameterType>
    </ParameterTypeSet>
    <ParameterSet>
      <Parameter name="PKT_FLAGS" parameterTypeRef="U5"/>
      <Parameter name="PKT_APID" parameterTypeRef="U11"/>
      <Parameter name="SEQ_FLAGS" parameterTypeRef="U2"/>
      <Parameter name="SEQ_COUNT" parameterTypeRef="U14"/>
      <Parameter name="PKT_LENGTH" parameterTypeRef="U16"/>
      <Parameter name="CLOCK" parameterTypeRef="Clock"/>
      <Parameter name="BUS_VOLTAGE" parameterTypeRef="Volts"/>
      <Parameter name="BATTERY_CURRENT" parameterTypeRef="Milliamps"/>
      <Parameter name="PANEL_TEMP" parameterTypeRef="Celsius"/>
      <Parameter name="MODE" parameterTypeRef="Mode"/>
      <Parameter name="IN_SUNLIGHT" parameterTypeRef="Flag"/>
    </ParameterSet>
    <ContainerSet>
      <SequenceContainer name="Packet" abstract="true">
        <EntryList>
          <ParameterRefEntry parameterRef="PKT_FLAGS"/>
          <ParameterRefEntry parameterRef="PKT_APID"/>
          <ParameterRefEntry parameterRef="SEQ_FLAGS"/>
          <ParameterRefEntry parameterRef="SEQ_COUNT"/>
          <ParameterRefEntry parameterRef="PKT_LENGTH"/>
        </EntryList>
      </SequenceContainer>
      <SequenceContainer name="Housekeeping">
        <EntryList>
          <ParameterRefEntry parameterRef="CLOCK"/>
          <ParameterRefEntry parameterRef="BUS_VOLTAGE"/>
          <ParameterRefEntry parameterRef="BATTERY_CURRENT"/>
          <ParameterRefEntry parameterRef="PANEL_TEMP"/>
          <ParameterRefEntry parameterRef="MODE"/>
          <ParameterRefEntry parameterRef="IN_SUNLIGHT"/>
        </EntryList>
        <BaseContainer containerRef="Packet">
          <RestrictionCriteria><Comparison parameterRef="PKT_APID" value="42"/></RestrictionCriteria>
        </BaseContainer>
      </SequenceContainer>
    </ContainerSet>
  </TelemetryMetaData>
</SpaceSystem>
